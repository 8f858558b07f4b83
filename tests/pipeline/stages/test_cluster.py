from dataclasses import replace

import pytest

from dtrs_model.auto import validation
from dtrs_pipeline.readers import extracts, panel
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.stages import panel as panel_stage
from tests.support.cluster import other_processes, two_workers, watch
from tests.support.pipeline import dtrs, published

TINY = replace(SIZES["small"], years=range(2008, 2010), stores=6, categories=2, products=12)


@pytest.mark.parametrize("victim", ["ingest", "tuning"])
def test_a_run_on_a_cluster_that_loses_a_worker_publishes_the_same(tmp_path, monkeypatch, victim):
    monkeypatch.setattr(panel, "BATCH_LINES", 500)
    write_extracts(tmp_path / "iri", TINY)
    run = ("run", tmp_path / "iri", "--horizon", 3, "--workspace")
    dtrs(*run, tmp_path / "threads")

    tasks = {"parse": (extracts, "_parsed"), "ingest": (panel_stage, "_write_months")}
    tasks["tuning"] = (validation, "_trial")
    for name, task in tasks.items():
        watch(monkeypatch, *task, tmp_path / name, kill_at=2 if name == victim else None)
    with two_workers() as address:
        (tmp_path / "c.toml").write_text(f'[cluster]\naddress = "{address}"')
        dtrs(*run, tmp_path / "dask", "--config", tmp_path / "c.toml")

    assert (tmp_path / f"{victim}.killed").exists()
    assert all(other_processes(tmp_path / name) for name in tasks)
    assert published(tmp_path / "dask") == published(tmp_path / "threads")

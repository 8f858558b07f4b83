from dataclasses import replace
from unittest import mock

import pytest

from dtrs_model.auto import validation
from dtrs_model.evaluation import backtest
from dtrs_model.forecasting import training
from dtrs_model.panel import blocks
from dtrs_pipeline.readers.panel import extracts as panel
from dtrs_pipeline.readers.sources import extracts
from dtrs_pipeline.runner import parts
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.stages.data import panel as panel_stage
from dtrs_pipeline.stages.decisions import promotions
from dtrs_pipeline.stages.forecasts import demand, forecasts, intervals
from dtrs_pipeline.stages.model import testing
from dtrs_pipeline.stages.review import overview, reporting, workbook
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.cluster import local_workers, other_processes, watch
from tests.support.command import dtrs
from tests.support.pipeline import configure, published, run_stages

TINY = replace(SIZES["small"], years=range(2008, 2010), stores=6, categories=2, products=12)
TASKS = [
    (extracts, "_parsed"),
    (panel_stage, "_write_months"),
    (validation, "_run_fold"),
    (training, "_spill_by_block"),
    (testing, "_test_part"),
    (forecasts, "_forecast_part"),
    (intervals, "_bound_part"),
    (demand, "_demand_part"),
    (promotions, "_rank_part"),
    (workbook, "_written"),
    (overview, "_tables"),
    (reporting, "explored"),
]
VICTIMS = ["_write_months", "_forecast_part"]


@pytest.mark.dagster
def test_a_run_on_a_cluster_that_loses_workers_publishes_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(panel, "BATCH_LINES", 1500)
    monkeypatch.setattr(blocks, "LARGE_ROWS", 500)
    in_chunks = testing._in_chunks

    def in_small_chunks(origin):
        """It runs on a worker too, which has none of this process's patches."""
        with mock.patch.object(backtest, "CHUNK_ROWS", 200):
            return in_chunks(origin)

    monkeypatch.setattr(testing, "_in_chunks", in_small_chunks)
    monkeypatch.setattr(parts, "PART_ROWS", 300)
    write_extracts(data := tmp_path / "iri", TINY)
    Workspace.create(tmp_path / "threads").root.joinpath("dtrs.toml").touch()
    configure(tmp_path / "threads", input={"data": data}, forecast={"horizon": 3, "n_jobs": 2})
    run_stages(tmp_path / "threads")

    for module, name in TASKS:
        watch(monkeypatch, module, name, tmp_path / name, kill_at=2 if name in VICTIMS else None)
    with local_workers(2) as address:
        (config := tmp_path / "c.toml").write_text(f'[cluster]\naddress = "{address}"')
        dtrs("run", data, "--horizon", 3, "--workspace", tmp_path / "dask", "--config", config)

    assert all((tmp_path / f"{name}.killed").exists() for name in VICTIMS)
    assert [name for _, name in TASKS if not other_processes(tmp_path / name)] == []
    assert published(tmp_path / "dask") == published(tmp_path / "threads")

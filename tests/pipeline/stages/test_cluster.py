from dataclasses import replace
from datetime import date
from unittest import mock

import numpy as np
import polars as pl
import pytest
from distributed import Client

from dtrs_model import Forecaster
from dtrs_model.auto import validation
from dtrs_model.auto.parts.part import parts_of_type
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.decisions.promotions import past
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
from dtrs_pipeline.workspace.sets import MODEL_FILE
from tests.support.cluster import local_workers, other_processes, watch
from tests.support.command import dtrs
from tests.support.pipeline import configure, deliver, published, run_stages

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


def shelves_of_rivals():
    """Synthetic months of two shelves that sell the same in all, whichever product is on deal."""
    random = np.random.default_rng(0)
    shape = (6, 2, 30, 6)
    store, shelf, month, place = np.indices(shape)
    price = np.where(random.random(shape) < 0.2, 1.5, 2.0)
    is_launched = (place < 5) | (month >= 29 - 2 * shelf)
    is_listed = is_launched & ((store + place) % 6 > 0)
    appeal = is_listed * (1 + place % 2) * price**-3
    columns = {
        "store": store,
        "product": 10 * shelf + place,
        "category": shelf,
        "month": month,
        "units": random.poisson(600 * appeal / appeal.sum(axis=-1, keepdims=True)),
        "price": price,
        "brand": np.where(place % 2, "Acme", "Plain"),
        "area": 100 + 50 * store,
    }
    rows = pl.DataFrame({name: values[is_listed] for name, values in columns.items()})
    number = pl.col("month")
    dates = pl.date(2022 + number // 12, 1 + number % 12, 1)
    return rows.with_columns(date=dates, base_price=2.0, cost=1.0).drop("month")


def test_a_cluster_publishes_every_table_alike_with_attributes_and_rivals(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_ROWS", 500)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 700)
    monkeypatch.setattr(parts, "PART_ROWS", 60)
    monkeypatch.setattr(past, "PART_ROWS", 300)
    sales = shelves_of_rivals()
    last = sales["date"].max()
    deals = sales.filter(date=last, product=1).select("store", "product", price=1.4)
    deals.with_columns(date=date(2024, 8, 1)).write_csv(plan := tmp_path / "plan.csv")
    data = tmp_path / "sales"

    with local_workers(2) as address:
        with Client(address) as client:
            client.run(lambda: setattr(blocks, "BLOCK_ROWS", 700))
        clusters = {tmp_path / "threads": "", tmp_path / "dask": f'address = "{address}"'}
        # The first run is without a plan. One more month brings one, and a launch.
        for rows, options in ((sales.remove(date=last), ()), (sales, ("--plan", plan))):
            deliver(data, rows)
            for root, line in clusters.items():
                (config := tmp_path / "c.toml").write_text(f"[cluster]\n{line}")
                words = ("--horizon", 3, "--attributes", "brand,area", "--config", config)
                dtrs("run", data, *words, *options, "--workspace", root)
            assert published(tmp_path / "dask") == published(tmp_path / "threads")

    outputs = tmp_path / "dask/outputs"
    fitted = Forecaster.load(outputs / MODEL_FILE).fitted
    assert len(fitted.model.blocks) == 2
    assert all(parts_of_type(Rivals, drivers) for drivers in fitted.model.drivers)
    assert [each.mode for each in fitted.covariates.attributes] == ["store", "product"]
    empty = [path.stem for path in outputs.glob("*.parquet") if pl.read_parquet(path).is_empty()]
    assert set(empty) <= {"set_aside", "adjustments"}

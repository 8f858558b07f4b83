"""The job on a panel that is fitted by blocks, and its check of the disk."""

import shutil
from types import SimpleNamespace

import polars as pl
import pyarrow.parquet as pq
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError, score
from dtrs_model.evaluation import backtest
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel import blocks
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.runner import parts
from tests.support.pipeline import deliver, run_stages
from tests.support.sales import month_of_sales


def test_the_published_fit_continues_from_the_tests_and_is_then_updated(live, data, monkeypatch):
    monkeypatch.setattr(blocks, "LARGE_ROWS", 100)
    monkeypatch.setattr(blocks, "BLOCK_ROWS", 150)
    monkeypatch.setattr(backtest, "CHUNK_ROWS", 30)
    monkeypatch.setattr(parts, "PART_ROWS", 20)
    tasks = run_stages(live, forecast={"seed": 1, "n_jobs": 2})
    assert tasks["tuned_model"].summary.facts["how"] == "Continued from the test's model."
    tested, model = (Forecaster.load(live / f"model/{n}.dtrs") for n in ("tested", "forecaster"))
    assert len(model.fitted.model.blocks) == 2
    rows = pl.read_parquet(live / "evaluation/test_forecasts.parquet")
    assert tested.fitted.calendar.date(tested.fitted.origin) < rows["date"].min()
    assert_frame_equal(pl.read_parquet(live / "outputs/test_scores.parquet"), score(rows))
    demand = pl.read_parquet(live / "outputs/demand.parquet")
    assert_frame_equal(demand, model.demand(levels=[50, 80, 95]))

    deliver(data, month_of_sales(15))
    tasks = run_stages(live, forecast={"seed": 1, "n_jobs": 2})
    assert tasks["tuned_model"].summary.facts["how"].startswith("Updated")
    assert not (live / ".drafts").exists()


def test_parts_give_the_tables_of_one_piece_and_each_is_gated(live, monkeypatch):
    def rebuilt(**forecast):
        for name in ("forecasts", "intervals", "demand", "promotion_ranking", "demand_accuracy"):
            (live / f"records/{name}.json").unlink()
        return run_stages(live, "demand_accuracy", forecast=forecast)

    def tables():
        return {path.name: pl.read_parquet(path) for path in live.glob("staged/*.parquet")}

    whole = tables()
    monkeypatch.setattr(parts, "PART_ROWS", 10)
    tasks = rebuilt(memory_gb=0.75)
    assert pq.read_metadata(live / "staged/forecasts.parquet").num_row_groups > 3
    assert tasks["intervals"].rows_checked["intervals"] == len(whole["intervals.parquet"])
    for name, table in tables().items():
        assert_frame_equal(table, whole[name], rel_tol=1e-12)

    predict, last = FittedForecaster.predict, whole["forecasts.parquet"].row(-1)[:4]

    def lose_the_last(fitted, rows, *more):
        is_last = pl.Series([row[:4] == last for row in rows.iter_rows()])
        return predict(fitted, rows, *more).with_columns(
            forecast=pl.when(~is_last).then("forecast")
        )

    monkeypatch.setattr(FittedForecaster, "predict", lose_the_last)
    with pytest.raises(
        GateError, match=rf"(?s)1 row\(s\) break.*store={last[0]}, product={last[1]}"
    ):
        rebuilt()


def test_without_a_plan_the_totals_are_those_of_demand(live):
    totals, of_demand = (live / f"outputs/{name}.parquet" for name in ("totals", "demand_totals"))
    assert pl.read_parquet(totals).equals(pl.read_parquet(of_demand))


def test_a_full_disk_stops_the_run_before_it_tunes(live, data, monkeypatch):
    deliver(data, month_of_sales(15))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1000))
    with pytest.raises(InputError, match=r"outputs may need .* of disk"):
        run_stages(live)

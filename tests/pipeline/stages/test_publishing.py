"""Outputs come as whole sets, and earlier ones are kept and scored."""

import json
import shutil
from datetime import date
from importlib.metadata import version

import polars as pl
import pytest

from dtrs_pipeline.workspace import sets
from tests.support.command import dtrs
from tests.support.pipeline import assert_whole, configure, deliver, run_stages
from tests.support.sales import month_of_sales

KEYS = ["store", "product", "promotion", "date"]


def history(live):
    return sorted(path.name for path in (live / "history").iterdir())


def test_the_manifest_names_the_inputs_settings_and_versions(live, data):
    first = assert_whole(live / "outputs")
    assert set(first["inputs"]) == {path.name for path in data.iterdir()}
    assert (first["origin"], first["settings"]["forecast"]["horizon"]) == ("2021-03-01", 3)
    for library in ("polars", "pyarrow", "lightgbm", "holidays", "llvmlite", "great-expectations"):
        assert first["versions"][library] == version(library)
    deliver(data, month_of_sales(2).with_columns(pl.col("units") + 1))
    run_stages(live)
    inputs = assert_whole(live / "outputs")["inputs"]
    assert [name for name in inputs if inputs[name] != first["inputs"][name]] == ["2020-03.csv"]
    assert assert_whole(live / "history/0001_2021-03") == first
    (data / "2020-03.csv").rename(data / "march.csv")
    run_stages(live)
    renamed = assert_whole(live / "outputs")
    assert (renamed["number"], "march.csv" in renamed["inputs"]) == (2, True)


@pytest.mark.parametrize("can_exchange", [True, False])
def test_earlier_sets_are_kept_to_a_limit_and_edited_files_for_ever(
    live, monkeypatch, can_exchange
):
    if not can_exchange:
        monkeypatch.setattr(sets, "_exchange", lambda one, other: False)
    configure(live, outputs={"keep": 2})
    (live / "outputs/report.html").write_text("with my notes")
    plan = live.with_name("plan.csv")
    for rows in range(1, 5):
        month_of_sales(15).drop("units").head(rows).write_csv(plan)
        run_stages(live, input={"plan": plan})
    assert history(live) == ["0001_2021-03", "0003_2021-03", "0004_2021-03"]
    assert [path.name for path in (live / "history/0001_2021-03").iterdir()] == ["report.html"]
    assert assert_whole(live / "outputs")["number"] == 5


def test_earlier_forecasts_are_scored_when_actuals_arrive(live, data):
    configure(live, outputs={"keep": 1}, gates={"worse_model": {"action": "warn"}})
    forecasts, intervals = (
        pl.read_parquet(live / f"outputs/{name}.parquet") for name in ("forecasts", "intervals")
    )

    def scores_after(sales):
        deliver(data, sales)
        run_stages(live)
        return pl.read_parquet(live / "outputs/accuracy.parquet")

    for april in (month_of_sales(15), month_of_sales(15).with_columns(pl.col("units") + 9)):
        (row,) = scores_after(april).iter_rows(named=True)
        met, bands = forecasts.join(april, KEYS), intervals.filter(level=80).join(april, KEYS)
        assert (row["set"], row["ahead"], row["rows"]) == (1, 1, len(met))
        assert row["wape"] == pytest.approx(
            (met["forecast"] - met["units"]).abs().sum() / met["units"].sum()
        )
        assert (
            row["coverage_80"] == bands["units"].is_between(bands["lower"], bands["upper"]).mean()
        )
        assert row["actual_units"] == april["units"].sum()

    (live / "outputs/accuracy.parquet").write_bytes(b"")
    scores = scores_after(month_of_sales(16))
    assert "0001_2021-03" not in history(live)
    may = date(2021, 5, 1)
    assert scores["set", "date"].rows() == [(1, date(2021, 4, 1)), (2, may), (3, may)]


def test_deleted_outputs_come_back_and_a_copied_set_rolls_back(live, data):
    deliver(data, month_of_sales(15))
    run_stages(live)
    second = assert_whole(live / "outputs")
    shutil.rmtree(live / "outputs")
    run_stages(live)
    assert assert_whole(live / "outputs")["files"] == second["files"]
    shutil.copytree(live / "history/0001_2021-03", live / "outputs", dirs_exist_ok=True)
    assert assert_whole(live / "outputs")["number"] == 1
    run_stages(live)
    assert assert_whole(live / "outputs")["number"] == 4, "no number is used twice"
    assert assert_whole(live / "outputs")["files"] == second["files"]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("outputs/manifest.json", json.dumps({"format": 99}), "Upgrade dtrs"),
        ("outputs/manifest.json", "{", "manifest.json is damaged"),
        ("workspace.json", "{", "workspace.json is damaged"),
        ("dtrs.toml", "format = 99", "Upgrade dtrs"),
    ],
)
def test_a_newer_or_damaged_file_is_refused_and_left_alone(live, data, name, text, message):
    (live / name).write_text(text)
    assert message in dtrs("run", data, "--workspace", live, status=2).stderr
    assert (live / name).read_text() == text


def test_a_damaged_model_is_not_built_upon(live, data):
    (live / "outputs/forecaster.dtrs").write_bytes(b"")
    deliver(data, month_of_sales(15))
    summary = run_stages(live)["tuned_model"].summary
    assert summary.facts["how"] == "Fitted to all months."
    assert "forecaster.dtrs is damaged" in summary.notices[0]

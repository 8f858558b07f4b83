"""A run redoes what has changed, and nothing else."""

import shutil
from datetime import date

import polars as pl
import pytest

from dtrs_model import Forecaster, InputError
from dtrs_pipeline import release
from dtrs_pipeline.readers.sources import sales_table as table
from dtrs_pipeline.stages.data import labels
from dtrs_pipeline.stages.graph import STAGES
from tests.support.command import dtrs
from tests.support.job import failure_of, materialize, rebuilt
from tests.support.pipeline import (
    configure,
    deliver,
    from_nothing,
    manifest_of,
    panel_in,
    published,
    redone,
    run_stages,
    writes,
    written,
)
from tests.support.sales import month_of_sales

NAMES = [stage.name for stage in STAGES]
OF_THE_MODEL = {
    "promotion_ranking",
    "past_promotions",
    "elasticities",
    "recommendations",
    "set_aside",
}
MODEL = {"tuning_results", "test_evaluation", "tuned_model", "demand_accuracy"}
BOUNDED = {
    "intervals",
    "budget",
    "demand",
    "totals",
    "exceptions",
    "overview",
    "workbook",
    "report",
    "published_outputs",
}
OUTPUTS = {"forecasts", *BOUNDED}


def how(tasks, name):
    return tasks[name].summary.facts["how"]


def test_an_unchanged_rerun_redoes_nothing(live, data):
    (data / "2020-03.csv").touch()
    folders = [live / name for name in ("raw", "panel", "model", "staged", "outputs")]
    before = list(map(writes, folders))
    result = materialize(live, NAMES)
    assert (result.success, rebuilt(result)) == (True, set())
    assert dtrs("run", data, "--workspace", live, "--verbose").stderr.count("unchanged") == len(
        STAGES
    )
    assert list(map(writes, folders)) == before


def test_a_new_a_corrected_and_a_removed_file_touch_their_months_alone(live, data, monkeypatch):
    parsed, blocks = [], table.SalesTable.blocks
    spy = lambda self, by: parsed.append(self.path.stem) or blocks(self, by)  # noqa: E731
    monkeypatch.setattr(table.SalesTable, "blocks", spy)
    summed, sums = set(), labels.sums_by_period
    monkeypatch.setattr(labels, "sums_by_period", lambda *a: summed.update(a[2]) or sums(*a))
    before = writes(live / "panel")
    deliver(data, month_of_sales(15))
    deliver(data, month_of_sales(4).with_columns(pl.col("units") + 1))
    (data / "2020-01.csv").unlink()
    dtrs("run", data, "--workspace", live, "--accept", "vanished_file")
    assert written(live / "panel", before) == set(parsed) == {"2020-05", "2021-04"}
    assert summed == {date(2020, 5, 1), date(2021, 4, 1)}
    assert pl.read_parquet(live / "panel")["date"].min() == date(2020, 2, 1)
    # A correction leaves nothing of the earlier model, so even the forecasts equal a rebuild.
    # Only the record of earlier forecasts differs, which the report shows too.
    now, fresh = published(live), from_nothing(live)
    assert {name for name in now | fresh if now[name] != fresh[name]} == {
        f"{folder}/{name}"
        for folder in ("staged", "outputs")
        for name in (
            "accuracy.parquet",
            "demand_accuracy.parquet",
            "exceptions.parquet",
            "report.html",
            "workbook.xlsx",
        )
    } | {"model/changes.parquet"}


def test_one_growing_file_rebuilds_only_the_month_that_it_gained(work):
    run_stages(work, "monthly_panel")
    before, path = writes(work / "panel"), work.parent / "sales.csv"
    pl.concat(
        [month_of_sales(15).cast(pl.String), pl.read_csv(path, infer_schema=False)]
    ).write_csv(path)
    assert run_stages(work, "monthly_panel")["monthly_panel"].built_months == ["2021-04"]
    assert written(work / "panel", before) == {"2021-04"}
    assert panel_in(published(work)) == from_nothing(work, "monthly_panel")


def test_new_months_update_the_published_model_until_a_tuning_is_due(live, data):
    configure(live, retraining={"retune_every": 3, "retune_error": 9})
    model, tuning = Forecaster.load(live / "outputs/forecaster.dtrs"), published(live)
    for number in (15, 16):
        deliver(data, month_of_sales(number))
        tasks = run_stages(live)
        assert how(tasks, "tuning_results") == "Kept from 2021-03."
        assert how(tasks, "tuned_model").startswith("Updated from the published model")
        expected = model.update(pl.read_parquet(live / "panel")).predict()
        forecasts = pl.read_parquet(live / "outputs/forecasts.parquet")
        assert forecasts.equals(expected.select(forecasts.columns))
    for name in ("model/tuning.dtrs", "outputs/test_scores.parquet"):
        assert published(live)[name] == tuning[name]

    deliver(data, month_of_sales(17))
    assert "3 new month(s)" in how(run_stages(live), "tuning_results")
    name = "outputs/forecasts.parquet"
    assert published(live)[name] == from_nothing(live)[name]


def test_a_worse_error_brings_the_tuning_forward(live, data):
    deliver(data, month_of_sales(15).with_columns(pl.col("units") * 1.6))
    tasks = run_stages(live, "tuning_results")
    assert "WAPE on the new months" in how(tasks, "tuning_results")


def test_errors_of_other_settings_on_other_months_are_not_set_side_by_side(live, data):
    deliver(data, month_of_sales(15))
    kept = run_stages(live, retraining={"retune_error": 9})["test_evaluation"].summary
    tried = run_stages(live, "test_evaluation", forecast={"seed": 1})["test_evaluation"].summary
    assert "published_test=2021-01 to 2021-03" in "".join(map(str, tried.warnings))
    assert "wape, 2021-01 to 2021-03" in kept.facts
    assert kept.facts.keys() & tried.facts.keys() == {"months"}


def test_retune_is_for_one_run(live, data):
    deliver(data, month_of_sales(15))
    printed = dtrs("run", data, "--workspace", live, "--retune", "--verbose").output
    assert "Tuning again" in printed
    assert "2021-02 to 2021-04" in printed
    assert how(run_stages(live), "tuning_results") == "Kept from 2021-04."
    assert manifest_of(live / "outputs")["number"] == 2


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"forecast": {"n_jobs": 1}, "search": {"ranks": [3]}}, set()),
        ({"gates": {"unit_change": {"threshold": 3}}}, {"monthly_panel"}),
        ({"outputs": {"keep": 1}}, {"published_outputs"}),
        (
            {"forecast": {"seed": 1}},
            MODEL | OUTPUTS | OF_THE_MODEL,
        ),
        (
            {"forecast": {"horizon": 2}},
            {"train_split", "validation_split", "test_split"} | MODEL | OUTPUTS | OF_THE_MODEL,
        ),
        (
            {"forecast": {"levels": [90]}},
            {"test_evaluation", "tuned_model", "demand_accuracy", "promotion_ranking", *BOUNDED},
        ),
    ],
)
def test_a_setting_invalidates_just_what_depends_on_it(live, settings, expected):
    configure(live, **settings)
    assert redone(run_stages(live)) == expected
    name = "outputs/intervals.parquet"
    assert pl.read_parquet(live / name).equals(pl.read_parquet(from_nothing(live)[name]))


def test_a_plan_is_forecast_without_retraining_and_again_when_it_is_edited(live):
    plan = live.with_name("plan.csv")
    configure(live, input={"plan": plan})
    for rows in (5, 4):
        month_of_sales(15).drop("units").head(rows).write_csv(plan)
        assert redone(run_stages(live)) == OUTPUTS
        assert len(pl.read_parquet(live / "outputs/forecasts.parquet")) == rows


def test_a_click_is_refused_while_an_input_has_other_settings(live):
    configure(live, forecast={"seed": 7})
    refusal = failure_of(materialize(live, ["forecasts"]))
    assert "built with forecast.seed = 0, which is now 7" in refusal


def test_launchpad_settings_hold_for_one_run_and_are_in_the_manifest(live):
    text = (live / "dtrs.toml").read_text()
    assert materialize(live, NAMES, settings={"forecast": {"horizon": 2}}).success
    assert pl.read_parquet(live / "outputs/forecasts.parquet")["date"].n_unique() == 2
    assert manifest_of(live / "outputs")["settings"]["forecast"]["horizon"] == 2
    assert (live / "dtrs.toml").read_text() == text
    assert not materialize(live, NAMES, settings={"forecast": {"horizon": 0}}).success


@pytest.mark.parametrize(
    "pattern",
    [
        *("raw/*/0.arrow", "raw/*/ledger.parquet", "raw/ledger.parquet", "panel/2020-07.parquet"),
        *("records/*.json", "records/summaries/*.json", "model/*.dtrs", "outputs/*.parquet"),
    ],
)
def test_a_damaged_file_is_made_again(live, data, pattern):
    before = published(live)
    (data / "2020-01.csv").rename(data / "first.csv")
    for path in live.glob(pattern):
        path.write_bytes(path.read_bytes()[:20])
    run_stages(live)
    assert published(live) == before


def test_a_file_that_changes_while_it_is_read_is_not_kept(live, data, monkeypatch):
    blocks = table.SalesTable.blocks

    def growing(self, calendar):
        with self.path.open("a") as file:
            file.write("s9,000,none,2021-04-01,1.0,m0,c0,full\n")
        return blocks(self, calendar)

    deliver(data, month_of_sales(15))
    with monkeypatch.context() as patch:
        patch.setattr(table.SalesTable, "blocks", growing)
        with pytest.raises(InputError, match="changed while it was read"):
            run_stages(live)
    deliver(data, month_of_sales(15))
    run_stages(live, "monthly_panel")
    assert "s9" not in pl.read_parquet(live / "panel")["store"]


def test_other_sales_in_the_same_workspace_inherit_nothing(live, tmp_path):
    sales = pl.concat(map(month_of_sales, range(16))).with_columns(pl.col("units").reverse())
    deliver(tmp_path / "other", sales)
    dtrs("run", tmp_path / "other", "--workspace", live)
    name = "outputs/forecasts.parquet"
    assert published(live)[name] == from_nothing(live)[name]


def test_a_changed_line_of_the_model_redoes_everything(live, tmp_path, monkeypatch):
    sources = shutil.ignore_patterns("__pycache__")
    copies = [shutil.copytree(p, tmp_path / p.name, ignore=sources) for p in release.PACKAGES]
    monkeypatch.setattr(release, "PACKAGES", copies)
    try:
        release.release.cache_clear()
        assert redone(run_stages(live)) == set()

        weights = tmp_path / "dtrs_model/auto/weights.py"
        weights.write_text(weights.read_text() + "POWER = 0.7\n")
        release.release.cache_clear()
        before = writes(live / "raw")
        tasks = run_stages(live)
        assert (
            dtrs("--version").stdout == f"dtrs {manifest_of(live / 'outputs')['model']['dtrs']}\n"
        )
    finally:
        release.release.cache_clear()
    assert redone(tasks) == set(NAMES)
    assert how(tasks, "tuning_results").startswith("Tuned")
    assert how(tasks, "tuned_model") == "Fitted to all months."
    assert "parse" in written(live / "raw", before)

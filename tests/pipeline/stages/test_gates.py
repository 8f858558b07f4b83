"""Every gate can fail, and then publishes nothing and stops what follows."""

import re
from dataclasses import replace
from datetime import date

import polars as pl
import pytest

from dtrs_model.decisions.assortment.recommendations import Recommender
from dtrs_model.decisions.demand import adjustments
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.promotions import past
from dtrs_model.evaluation import review
from dtrs_model.forecasting import fitting
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.orchestration.checks import verdicts
from dtrs_pipeline.readers.panel import batches
from dtrs_pipeline.runner.freshness import RefusedInputError
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages import publishing
from dtrs_pipeline.stages.data import periods, splits
from dtrs_pipeline.stages.decisions import budget, effects, promotions
from dtrs_pipeline.stages.forecasts import intervals, set_aside, summing
from dtrs_pipeline.stages.graph import STAGES
from dtrs_pipeline.stages.review import forecast_accuracy, overview, reporting, workbook
from dtrs_pipeline.workspace.files import copy_durably
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.iri import LINES, deliver
from tests.support.job import built, checks_of, failure_of, materialize
from tests.support.pipeline import configure, published, run_stages
from tests.support.sales import month_of_sales


def edit_sales(change):
    def damage(work, monkeypatch):
        path = work.parent / "sales.csv"
        change(pl.read_csv(path, infer_schema=False)).write_csv(path)
        return "raw_extracts"

    return damage


def first_row_gets(**values):
    first = pl.int_range(pl.len()) == 0
    cells = {n: pl.when(first).then(pl.lit(v)).otherwise(n) for n, v in values.items()}
    return edit_sales(lambda sales: sales.with_columns(**cells))


def corrupt(owner, name, change):
    """Plant a bug: pass what a function returns through `change`."""

    def damage(work, monkeypatch):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: change(original(*a, **k)))

    return damage


def deliver_twice(work, monkeypatch):
    (work.parent / "again.csv").write_bytes((work.parent / "sales.csv").read_bytes())
    settings = work / "dtrs.toml"
    settings.write_text(settings.read_text().replace("/sales.csv", ""))


def an_iri_week_of_the_next_century(work, monkeypatch):
    deliver(work.parent / "iri", "soup.txt", [LINES[0].replace("1114", "9114")])
    configure(work, input={"data": work.parent / "iri"})


def poison(work, monkeypatch):
    def change(fitted):
        fitted.model.model.local.states[0, 0] = float("nan")
        return fitted

    (work / "outputs/forecaster.dtrs").unlink()
    corrupt(fitting, "refit", change)(work, monkeypatch)


def predictions(change):
    return corrupt(FittedForecaster, "predict", change)


def crossed_quantiles(work, monkeypatch):
    configure(work, forecast={"quantiles": [0.1, 0.9]})
    predictions(lambda rows: rows.with_columns(q10="q90", q90="q10"))(work, monkeypatch)


def bounds(change):
    def damage(work, monkeypatch):
        original = intervals._bound_part
        monkeypatch.setattr(
            intervals,
            "_bound_part",
            lambda model, rows, *more: original(model, change(rows), *more),
        )

    return damage


def sums(change):
    return corrupt(summing, "in_order", change)


def sums_of_a_plan(change):
    def damage(work, monkeypatch):
        month_of_sales(15).drop("units").write_csv(plan := work.with_name("plan.csv"))
        configure(work, input={"plan": plan})
        run_stages(work, "demand")
        sums(change)(work, monkeypatch)

    return damage


def rankings(change):
    return corrupt(promotions, "rank_promotions", change)


def elasticity_outside_its_bounds(work, monkeypatch):
    corrupt(effects, "elasticities", lambda rows: rows.with_columns(elasticity=99.0))(
        work, monkeypatch
    )
    price = pl.when(promotion="deal").then(1.5).otherwise(2)
    edit_sales(lambda sales: sales.with_columns(price=price))(work, monkeypatch)
    run_stages(work, "tuned_model")


def impossible_adoption(rows):
    line = {"rank": 1, "store": "s0", "product": "new", "forecast": 1.0, "chance": 1.0, "stores": 1}
    line |= {"affinity": 0.0, "adoption": 1.5, "reason": "a best-seller"}
    return pl.DataFrame([line])


def backward_run(runs):
    run = ("s0", "000", date(2020, 2, 1), date(2020, 1, 1), "spike", 9.0, 1.0, 0.0)
    return pl.DataFrame([run], runs.schema, orient="row")


def unknown_action(work, monkeypatch):
    line = adjustments.NO_LINES.clear(1).with_columns(line=pl.lit(1, pl.Int64), action=pl.lit("x"))
    monkeypatch.setattr(adjustments, "NO_LINES", line)


def smallest_first(rows):
    return pl.DataFrame([("s0", "000", "spike", n, "") for n in (1, 2)], rows.schema, orient="row")


def overlap(spans):
    return [spans[0] + spans[1][:1], *spans[1:]]


def score_the_past(work, monkeypatch):
    monkeypatch.setattr(
        forecast_accuracy, "_reaches", lambda published, day, calendar: day.month == 1
    )
    shift = pl.col("date").dt.offset_by("-3mo")
    scan = pl.scan_parquet

    def early(path, **options):
        rows = scan(path, **options)
        return rows.with_columns(shift) if "/outputs/" in str(path) else rows

    monkeypatch.setattr(pl, "scan_parquet", early)


def last_byte_lost(work, monkeypatch):
    def copy_short(path, copy):
        (short := work.parent / path.name).write_bytes(path.read_bytes()[:-1])
        return copy_durably(short, copy)

    monkeypatch.setattr(publishing, "copy_durably", copy_short)


def share_lost(tuning):
    return replace(
        tuning, candidates=(tuning.candidates[0] | {"share": 2.0}, *tuning.candidates[1:])
    )


def worst_paper_trial_chosen(work, monkeypatch):
    settings = work / "dtrs.toml"
    settings.write_text(settings.read_text().replace('"auto"', '"paper"'))
    corrupt(fitting, "tune", lambda t: replace(t, chosen=t.table()["rmse"].arg_max()))(
        work, monkeypatch
    )


# The stage, words of the rule, and how to break it.
CASES = [
    ("raw_extracts", "delivered twice", deliver_twice),
    ("raw_extracts", "between 1900 and 2099", an_iri_week_of_the_next_century),
    ("monthly_panel", "one row per store", edit_sales(lambda s: pl.concat([s, s.head(1)]))),
    ("monthly_panel", "Exposure is above 0", edit_sales(lambda s: s.with_columns(exposure=0))),
    ("monthly_panel", "Units reconcile", corrupt(batches, "period_sales", lambda rows: rows[1:])),
    ("store_labels", "has one market", first_row_gets(market="other")),
    ("product_labels", "has one category", first_row_gets(category="other")),
    ("promotion_labels", "has one promotion_group", first_row_gets(promotion_group="other")),
    (
        "month_labels",
        "value for date",
        corrupt(periods, "whole_panel", lambda p: p.with_columns(date=pl.lit(None, pl.Date))),
    ),
    ("train_split", "disjoint", corrupt(splits, "split_periods", overlap)),
    ("validation_split", "comes before", corrupt(splits, "split_periods", lambda s: s[::-1])),
    (
        "test_split",
        "in the panel",
        corrupt(splits, "split_periods", lambda s: [*s[:2], [date(2030, 1, 1)]]),
    ),
    ("tuning_results", "least validation error", worst_paper_trial_chosen),
    ("tuning_results", "add up to 1", corrupt(fitting, "tune", share_lost)),
    (
        "test_evaluation",
        "Every test row",
        predictions(lambda r: r.with_columns(pl.col("forecast").shift())),
    ),
    ("tuned_model", "model is finite", poison),
    (
        "forecasts",
        "Every requested row",
        predictions(lambda r: r.with_columns(pl.col("forecast").shift())),
    ),
    ("forecasts", "finite", predictions(lambda r: r.with_columns(forecast=float("inf")))),
    ("forecasts", "do not cross", crossed_quantiles),
    ("forecast_accuracy", "periods that it saw", score_the_past),
    ("published_outputs", "the one that passed", last_byte_lost),
    (
        "intervals",
        "ordered",
        bounds(lambda r: r.with_columns(lower_50=pl.col("upper_50") + 1)),
    ),
    ("intervals", "nested", bounds(lambda r: r.with_columns(upper_80=pl.col("upper_95") + 1))),
    ("demand", "adds up to the same", sums(lambda rows: rows[:-1])),
    (
        "demand",
        "finite and nested",
        corrupt(Demand, "_forecast", lambda r: r.with_columns(upper_95=float("inf"))),
    ),
    ("adjustments", "action is known", unknown_action),
    (
        "demand_accuracy",
        "scored twice",
        corrupt(review, "against_sales", lambda r: pl.concat([r, r])),
    ),
    ("exceptions", "largest come first", corrupt(review, "exceptions", smallest_first)),
    ("workbook", "add up to the total", corrupt(workbook, "_by_date", lambda rows: rows * 2)),
    ("overview", "adds up to its total", corrupt(overview, "_items", lambda rows: rows[1:])),
    (
        "totals",
        "sums of the forecasts",
        sums_of_a_plan(lambda rows: rows.with_columns(pl.selectors.float() * 2)),
    ),
    (
        "totals",
        "nested around",
        sums_of_a_plan(lambda rows: rows.with_columns(lower_95="upper_95")),
    ),
    (
        "promotion_ranking",
        "Ranks follow",
        rankings(lambda rows: rows.with_columns(forecast=pl.col("rank") * 1.0)),
    ),
    (
        "budget",
        "adds up to demand",
        corrupt(budget, "budget_of", lambda rows: rows.with_columns(pl.col("launches") + 9)),
    ),
    ("set_aside", "ends after it starts", corrupt(set_aside, "set_aside", backward_run)),
    (
        "recommendations",
        "Adoption is a chance",
        corrupt(Recommender, "recommend", impossible_adoption),
    ),
    (
        "past_promotions",
        "parts add up",
        corrupt(past, "runs_in", lambda rows: rows.with_columns(later_units=9.0)),
    ),
    ("elasticities", "holds its elasticity", elasticity_outside_its_bounds),
    ("promotion_ranking", "holds its lift", rankings(lambda rows: rows.with_columns(lift=9.0))),
    (
        "report",
        "under 10 MB",
        corrupt(reporting, "planner_report", lambda page: page + " " * 10**7),
    ),
    (
        "report",
        "nothing but itself",
        corrupt(reporting, "planner_report", lambda page: page + '<img src="a.png">'),
    ),
]


THROUGH_DAGSTER = ["one row per store", "Every test row", "Every requested row"]
BY_NAME = {stage.name: stage for stage in STAGES}


def after(name):
    """Return the stages that depend on `name`."""
    found = {name}
    for stage in STAGES:
        if found & {source.name for source in stage.inputs}:
            found.add(stage.name)
    return found - {name}


def run_stage(work, name):
    return StageRun(BY_NAME[name], Workspace.open(work)).run()


def broken(work, monkeypatch, name, damage):
    """Do the damage, bring the stages before `name` up to date, and return what is published."""
    if damage(work, monkeypatch) and name != "raw_extracts":
        run_stages(work, "raw_extracts" if name == "monthly_panel" else "monthly_panel")
    # A stage that is current would do nothing, and so never meet a planted bug.
    (work / f"records/{name}.json").unlink()
    return published(work)


def test_every_stage_has_a_case_and_leads_to_the_published_outputs():
    assert {case[0] for case in CASES} == set(BY_NAME)
    assert {name for name in BY_NAME if "published_outputs" not in after(name)} == {
        "published_outputs"
    }


@pytest.mark.parametrize(("name", "rule", "damage"), CASES, ids=[f"{c[0]}: {c[1]}" for c in CASES])
def test_a_failed_gate_stops_what_follows(work, monkeypatch, name, rule, damage):
    before = broken(work, monkeypatch, name, damage)
    with pytest.raises(GateError, match=re.escape("row(s) break the rule")) as failure:
        run_stage(work, name)
    assert rule in str(failure.value)
    verdict = verdicts(BY_NAME[name], failure.value.breaches)["contract"]
    assert (verdict["passed"], verdict["severity"].value) == (False, "ERROR")

    # With the planted bug gone, a click further down is still refused.
    monkeypatch.undo()
    waiting = {stage.name for stage in STAGES if BY_NAME[name] in stage.waits_for}
    for later in after(name) | waiting:
        with pytest.raises(RefusedInputError, match="cannot be used"):
            run_stage(work, later)
    assert published(work) == before


@pytest.mark.parametrize("rule", THROUGH_DAGSTER)
def test_a_failed_gate_is_a_blocking_check_in_dagster(work, monkeypatch, rule):
    ((name, _, damage),) = (case for case in CASES if case[1] == rule)
    before = broken(work, monkeypatch, name, damage)
    result = materialize(work, f"{name}*")
    check = checks_of(result, "contract")[name]
    assert (check.passed, check.blocking) == (False, True)
    assert rule in failure_of(result)
    assert "row(s) break the rule" in failure_of(result)
    assert built(result) == set()

    monkeypatch.undo()
    assert f"{name} cannot be used" in failure_of(materialize(work, ["published_outputs"]))
    assert published(work) == before


def test_losing_to_a_baseline_warns_and_does_not_block(work, monkeypatch):
    def warning(result):
        return checks_of(result, "warnings")["test_evaluation"]

    assert warning(materialize(work, ["test_evaluation"])).passed
    (work / "records/test_evaluation.json").unlink()
    configure(work, gates={"worse_model": {"action": "warn"}})
    predictions(lambda rows: rows.with_columns(pl.col("forecast") * 3))(work, monkeypatch)
    result = materialize(work, "test_evaluation+")
    assert "tuned_model" in built(result)
    assert (warning(result).passed, warning(result).severity.value) == (False, "WARN")
    assert "beats the 12-month mean" in warning(result).metadata["broken rules"].value


def test_a_file_edited_after_its_gate_is_refused(work):
    month = work / "panel/2020-02.parquet"
    pl.read_parquet(month).with_columns(pl.col("units") * 2).write_parquet(month)
    result = materialize(work, ["tuning_results"], settings={"forecast": {"seed": 1}})
    assert "panel/2020-02.parquet has changed" in failure_of(result)


def test_a_model_of_an_older_panel_is_refused(work, monkeypatch):
    first_row_gets(units="1")(work, monkeypatch)
    assert materialize(work, "*monthly_panel").success
    assert "monthly_panel has changed" in failure_of(materialize(work, ["forecasts"]))


def test_months_of_changed_sales_must_all_be_rebuilt(work, monkeypatch):
    edit_sales(lambda sales: sales.with_columns(units=pl.col("units") + "1"))(work, monkeypatch)
    assert materialize(work, "*monthly_panel", ["2020-01", "2020-12"]).success
    assert "3 month(s) are still to be built" in failure_of(materialize(work, ["store_labels"]))
    assert materialize(work, "monthly_panel+", ["2021-01", "2021-03"]).success
    assert len(list((work / "panel").iterdir())) == 15


def test_a_corrected_figure_alone_makes_the_model_stale(work, monkeypatch):
    """Labels and the months of the splits come out the same, and must not hide the change."""
    first_row_gets(units="1")(work, monkeypatch)
    assert materialize(work, ["*train_split", "*validation_split", "*test_split"]).success
    assert "train_split has changed" in failure_of(materialize(work, ["published_outputs"]))

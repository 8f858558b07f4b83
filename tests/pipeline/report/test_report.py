import re
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_pipeline.report.explorer import FIGURES, explorer_data, held_nodes
from dtrs_pipeline.report.groupings import groupings_with
from dtrs_pipeline.report.planner import planner_report
from dtrs_pipeline.report.shell import with_library
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.review import reporting
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.browser import needs_browser
from tests.support.pipeline import configure, run_stages
from tests.support.report import columns, figures, tile, visit
from tests.support.sales import monthly_sales


def text_of(page):
    return " ".join(
        re.sub(r"<[^>]*>", " ", page.partition("<body>")[2].partition("</main>")[0]).split()
    )


@pytest.fixture
def evidence(finished):
    task = StageRun(reporting.REPORT, Workspace.open(finished / "work"))
    task.settings = task.workspace.settings()
    return reporting._evidence(task)


def test_the_errors_the_lifts_and_the_lines_agree_with_the_tables(finished):
    outputs = finished / "work/outputs"
    text = text_of((outputs / "report.html").read_text("utf-8"))
    past = pl.read_parquet(outputs / "demand_accuracy.parquet")
    error = (past["forecast"] - past["units"]).abs().sum() / past["units"].sum()
    assert text.startswith("Sales forecast, Apr 2021 to Jun 2021")
    assert f"Error by item, backtest {error:.0%}" in text
    assert re.search(r"deal \+(9|10)\d%", text)
    assert "association" in text
    assert "Of 360 lines read, 360 were used" in text


def test_a_loss_to_a_simple_rule_leads_the_view_of_accuracy(evidence):
    worse = pl.when(method="model").then(1e6).otherwise("mae").alias("mae")
    text = text_of(planner_report(replace(evidence, scores=evidence.scores.with_columns(worse))))
    assert "A simple rule did as well or better in the test below" in text


def test_lifts_that_ignore_exposure_are_left_out(evidence):
    text = text_of(planner_report(replace(evidence, lifts_mislead=True)))
    assert "For lifts, use the auto preset" in text
    assert "deal +" not in text


def test_sales_that_have_stopped_get_a_report_and_a_mode_may_be_called_price(work):
    renamed = pl.when(pl.col("date") < date(2020, 3, 1)).then(pl.lit("base")).otherwise("promotion")
    sales = (
        monthly_sales(9, stores=1, products=2)
        .drop("promotion_group")
        .with_columns(
            units=pl.col("units") * (pl.col("date") < date(2020, 7, 1)),
            price=pl.lit("low"),
            promotion=renamed,
        )
    )
    sales.write_csv(work.parent / "sales.csv")
    range_ = {"input": {"first_month": "2020-03"}, "sales": {"regular_promotion": "base"}}
    configure(work, context={"price": ""}, gates={"truncated_file": {"action": "warn"}}, **range_)
    run_stages(work)
    text = text_of((work / "outputs/report.html").read_text("utf-8"))
    assert "There are only 7 months of sales" in text
    assert "same month last year" not in text


@needs_browser
def test_with_a_million_items_it_says_what_it_holds_and_its_totals_are_whole(
    evidence, page, tmp_path
):
    store, product = np.divmod(np.arange(1_000_000), 2_000)
    items = pl.DataFrame({"store": store, "product": product, "category": product % 40}).cast(str)
    items = items.with_columns(forecast=pl.Series(1.0 + product % 7 + store % 5), base_units=4.0)
    tables = [items.with_columns(grouping=pl.lit("item"))]
    for name, keys in groupings_with(["category"]).items():
        sums = items.with_columns(grouping=pl.lit(name)).group_by("grouping", *keys)
        tables.insert(-1, sums.agg(pl.sum("forecast", "base_units")))
    overview = pl.concat([evidence.overview.clear(), *tables], how="diagonal").with_columns(
        pl.col("launches", "planned", "plan_effect", "adjustments").fill_null(0),
        compared_forecast="forecast",
    )
    smallest = pl.DataFrame({"store": "0", "product": "0"})
    base, past = evidence.base, evidence.past
    nodes = held_nodes(overview, smallest, base)
    sold = nodes.select("node", units=123.0).join(pl.DataFrame({"date": past}), how="cross")
    ahead = nodes.select("node", **dict.fromkeys(FIGURES, 123.0)).join(
        pl.DataFrame({"date": base.ahead}), how="cross"
    )
    no_factors = pl.DataFrame(schema={"part": str})
    data = explorer_data(nodes, sold, ahead, no_factors, evidence.recommendations, {}, past, base)
    report = tmp_path / "report.html"
    large = replace(evidence, overview=overview, explorer=data)
    report.write_bytes(with_library(planner_report(large)))
    assert report.stat().st_size < 12_000_000

    visit(page, report, "explore", store="3")
    held = nodes.filter(grouping="item").height
    assert f"holds {held:,} of 1,000,000 items" in " ".join(page.inner_text("#holds").split())
    for ids in ({}, {"store": "4"}, {"store": "3"}, {"category": "6"}):
        visit(page, report, "explore", **ids)
        total = items.filter(True, **ids)["forecast"].sum()
        by_product = columns(page, "By product")
        *parts, whole = figures(by_product["Forecast"])
        assert sum(parts) == whole == tile(page, "Forecast")[0] == total
        assert (by_product["Product"][-2] == "All others") == ("category" not in ids)
    visit(page, report, "explore", store="0", product="0")
    assert tile(page, "Forecast")[0] == 1
    visit(page, report, "explore", store="0", product="7")
    assert "no view of that" in page.inner_text("#node")

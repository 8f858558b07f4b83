import re
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_pipeline.report.planner import planner_report
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.review import reporting
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.browser import browser_page, needs_browser
from tests.support.pipeline import configure, run_stages
from tests.support.sales import monthly_sales

MARKUP = '<img src=x onerror=alert(1)></td>"{{ 7 * 7 }}$^$ & ' + "W" * 90


def text_of(page):
    return " ".join(re.sub(r"<[^>]*>", " ", page.partition("<body>")[2]).split())


@pytest.fixture
def evidence(finished):
    task = StageRun(reporting.REPORT, Workspace.open(finished / "work"))
    task.settings = task.workspace.settings()
    return reporting._evidence(task)


def test_the_lead_agrees_with_the_tables(finished):
    outputs = finished / "work/outputs"
    text = text_of((outputs / "report.html").read_text("utf-8"))
    rows, past = (pl.read_parquet(outputs / f"{n}.parquet") for n in ("demand", "demand_accuracy"))
    expected, error = rows["forecast"].sum(), (past["forecast"] - past["units"]).abs().sum()
    spring = pl.col("date").is_between(date(2020, 4, 1), date(2020, 6, 1))
    change = expected / monthly_sales(15).filter(spring)["units"].sum() - 1
    assert text.startswith("Sales forecast, Apr 2021 to Jun 2021")
    assert f"{expected:,.0f} units are expected, {abs(change):.0%} " in text
    assert f"{error / past['units'].sum():.0%} error for an item in a store, in a backtest" in text
    assert re.search(r"deal \+(9|10)\d%", text)
    assert "association" in text
    assert "Of 360 lines read, 360 were used" in text


def test_a_loss_to_a_simple_rule_leads_the_page(evidence):
    worse = pl.when(method="model").then(1e6).otherwise("mae").alias("mae")
    text = text_of(planner_report(replace(evidence, scores=evidence.scores.with_columns(worse))))
    assert "A simple rule did as well or better" in text[:600]


def test_lifts_that_ignore_exposure_are_left_out(evidence):
    text = text_of(planner_report(replace(evidence, uses_exposure=False, has_exposure=True)))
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


def test_it_stays_small_with_43000_products_in_500_categories(evidence):
    number, (forecast, *_) = np.arange(43_000), evidence.totals.partition_by("grouping")
    names = {"product": number, "category": number % 500}
    products = pl.DataFrame(names).cast(str).with_columns(first_sale=evidence.dates[0])
    totals = [forecast] + [
        products.select(grouping=pl.lit(name), key=name).unique().join(forecast[:, 2:], how="cross")
        for name in names
    ]
    history = products[:, :1].join(
        pl.DataFrame({"date": evidence.dates, "units": 1.0}), how="cross"
    )
    page = planner_report(
        replace(evidence, products=products, history=history, totals=pl.concat(totals))
    )
    assert len(page.encode()) < 2_000_000
    assert "The largest 300 of 500 categories" in page
    assert page.count("<tr>") < 400


@needs_browser
def test_markup_in_names_is_text_and_the_page_fits_a_phone_and_a_desktop(work):
    marked = pl.col("product", "category", "promotion").replace(["000", "c0", "deal"], MARKUP)
    sales = monthly_sales(15).with_columns(marked, market=pl.lit(None, pl.String))
    sales = sales.with_columns(description="</script><b>'Tinned' \"soup\" " + pl.col("product"))
    sales.write_csv(work.parent / "sales.csv")
    plan = sales.filter(date=date(2021, 3, 1)).drop("units").with_columns(date=date(2021, 4, 1))
    launch = plan.head(1).with_columns(product=pl.lit("<script>alert(2)</script>"))
    pl.concat([plan, launch]).write_csv(work.parent / "plan.csv")
    configure(work, input={"plan": work.parent / "plan.csv"})
    run_stages(work)

    address, events, requests = (work / "outputs/report.html").as_uri(), [], []
    with browser_page() as page:
        page.context.set_offline(True)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happening: events.append(happening))
        page.on("request", lambda request: requests.append(request.url))
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(address)
            page.locator("details").evaluate_all("all => all.forEach(each => each.open = true)")
            page.fill("#search", "onerror S1")
            assert MARKUP[:100] in page.locator("#item h3").text_content()
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            sizes = page.locator("img").evaluate_all("all => all.map(each => each.naturalWidth)")
            assert len(sizes) == 5
            assert min(sizes) > 300
            assert (sizes[0] > 900) == (width > 900), "a phone gets a chart of its own"
        page.fill("#search", '"SOUP" 003')
        page.get_by_role("button", name="in store s2").click()
        units = pl.read_parquet(work / "outputs/demand.parquet").filter(store="s2", product="003")
        shown = page.locator("#item").text_content()
        assert shown.startswith("003, </script><b>'Tinned' \"soup\" 003, in store s2")
        lead = float(re.search(r"s2([\d.]+) units are expected", shown)[1])
        assert lead == pytest.approx(units["forecast"][0], abs=0.5)
        assert all(part in shown for part in ("baseline", "promotion", "95% range"))
        for section in ("categories", "promotions", "movers"):
            assert MARKUP[:100] in page.locator(f"#{section}").text_content()
        assert "<script>alert(2)</script>" in page.locator("#new").text_content()
        assert "gave a warning" in page.locator("#quality").text_content()
    assert events == []
    assert {url for url in requests if not url.startswith("data:")} == {address}

"""The page, the workbook and the terminal, held to the sales and to the published tables."""

import io
from datetime import timedelta

import openpyxl
import polars as pl
import pytest

from tests.support.browser import needs_browser
from tests.support.command import dtrs
from tests.support.report import as_written, columns, figures, numbers, plotted, tile, visit

pytestmark = needs_browser
EACH_PERIOD = pytest.mark.parametrize("period", ["month", "week", "day"])


def budget(shop, *group_by, over="horizon"):
    grouping = ("--group-by", ",".join(group_by)) if group_by else ()
    options = ("--over", over, "--levels", 95, "--workspace", shop.folder / "work")
    printed = dtrs("budget", *grouping, *options).stdout
    return pl.read_csv(io.StringIO(printed))


def sheet(shop, name):
    header, *rows = openpyxl.load_workbook(shop.outputs / "workbook.xlsx", data_only=True)[
        name
    ].values
    return pl.DataFrame(rows, list(header), orient="row", infer_schema_length=None, strict=False)


def sold_before(shop, period):
    """The sales of a year before the forecast's first year. By day, the last ones."""
    if period == "day":
        return shop.sales.filter(pl.col("date") >= shop.ahead[0] - timedelta(len(shop.ahead)))
    a_year_on = pl.col("date").dt.offset_by("1y" if period == "month" else "52w")
    return shop.sales.filter(a_year_on.is_in(shop.ahead))


@EACH_PERIOD
def test_the_page_the_workbook_and_the_terminal_have_one_total(shop_by, page, period):
    shop = shop_by(period)
    total = budget(shop).row(0, named=True)
    before = sold_before(shop, period)["units"].sum()
    compared = budget(shop, over="period")["forecast"][:52].sum()
    assert total["launches"] > 1 or period == "day"
    assert total["forecast"] - total["launches"] == pytest.approx(
        shop.table("demand")["forecast"].sum()
    )

    visit(page, shop.outputs / "report.html")
    units = [total[name] for name in ("forecast", "lower_95", "upper_95", "launches")]
    assert tile(page, "Forecast, in units")[:4] == as_written(*filter(None, units))
    growth, sold, *_ = tile(page, "Against")
    assert (growth, sold) == (pytest.approx(100 * (compared / before - 1), abs=0.051), before)
    for money in ("revenue", "margin"):
        amounts = (total[money], total[f"{money}_lower_95"], total[f"{money}_upper_95"])
        assert tile(page, money.capitalize())[:3] == as_written(*amounts)
    start, *steps, end = figures(page.locator("#bridge dd").all_inner_texts())
    assert [start, end] == as_written(before, compared)
    assert start + sum(steps) == pytest.approx(end, abs=2.5)

    totals, items = sheet(shop, "Totals"), sheet(shop, "Demand")
    title = "sold in the last 14 days" if period == "day" else "sold a year before"
    overall = totals.row(0, named=True)
    names = ("total", "low total", "high total", "of it from products not yet known")
    assert [overall[name] for name in names] == pytest.approx(units)
    assert overall["change"] == pytest.approx(compared / before - 1, abs=1e-6)
    assert items[title].sum() == before
    assert items["total"].sum() + total["launches"] == pytest.approx(total["forecast"])
    for _, forecast, sold in totals.group_by("grouping").agg(pl.sum("total", title)).rows():
        assert (forecast, sold) == (pytest.approx(total["forecast"]), before)

    for words in (f"{total['forecast']:,.0f} units", f"({before:,} units)", f"{growth:+.1f}%"):
        assert words in shop.printed
    assert "RMSE" not in shop.printed


@EACH_PERIOD
def test_each_level_has_its_budget_its_history_and_parts_that_add_up(shop_by, page, period):
    shop = shop_by(period)
    before = sold_before(shop, period)
    for ids, part in [
        ({"market": "south"}, "store"),
        ({"store": "s1"}, "category"),
        ({"category": shop.markup}, "product"),
        ({"store": "s1", "category": "COLD CEREAL"}, "product"),
        ({"product": "p4"}, "store"),
    ]:
        visit(page, shop.outputs / "report.html", "explore", **ids)
        total = budget(shop, *ids).filter(**ids)
        assert tile(page, "Forecast")[:3] == as_written(
            *total["forecast", "lower_95", "upper_95"].row(0)
        )
        assert tile(page, "Against")[1] == before.filter(**ids)["units"].sum()
        *parts, whole = figures(columns(page, f"By {part}")["Forecast"])
        assert sum(parts) == pytest.approx(whole, abs=0.5 * len(parts) + 0.5)

        lines = plotted(page)
        sold = dict(
            shop.sales.filter(**ids).group_by(pl.col("date").cast(str)).agg(pl.sum("units")).rows()
        )
        assert lines["Sold"] == {day: sold.get(day, 0) for day in lines["Sold"]}
        assert list(lines["Forecast"]) == list(map(str, shop.ahead))
    by_period = budget(shop, *ids, over="period").filter(**ids)
    assert list(lines["Forecast"].values()) == as_written(*by_period["forecast"])
    assert (
        list(lines.get("Last year", {}).values()) == by_period["last_year"].drop_nulls().to_list()
    )


@EACH_PERIOD
def test_the_plan_and_the_adjustments_show_what_they_change(shop_by, page, period):
    shop = shop_by(period)
    report = shop.outputs / "report.html"
    demand = shop.table("demand").with_columns(
        added=pl.col("model_forecast") - pl.col("usual_forecast")
    )
    added = demand["added"].sum()
    assert added > 20
    visit(page, report, "plan")
    assert tile(page, "The plan adds") == as_written(added)
    by_store = columns(page, "The plan by store")
    expected = [demand.filter(store=name[-2:])["added"].sum() for name in by_store["Store"]]
    assert figures(by_store["The plan adds"]) == as_written(*expected)
    assert sheet(shop, "Totals")["the plan adds"][0] == pytest.approx(added)
    assert f"{added:+,.0f} units" in shop.printed

    lines = columns(page, "Adjustments")
    item = demand.filter(store="s1", product="p2")
    north = demand.filter(pl.col("date") >= shop.ahead[3], store="s0")["model_forecast"].sum()
    assert lines["Note"] == ["<b>A fair</b>", "A rival closes"]
    assert figures(lines["The model's"]) == as_written(item["model_forecast"][0], north)
    assert figures(lines["Adjusted"]) == as_written(200, 1.1 * north)

    visit(page, report, "explore", store="s1", product="p2")
    periods = columns(page, f"Forecast by {period}")
    assert figures(periods["Forecast"]) == as_written(*item["forecast"])
    assert figures(periods["Before adjustments"]) == as_written(*item["model_forecast"])
    assert numbers(periods["95% range"][1]) == as_written(*item["lower_95", "upper_95"].row(1))
    assert periods["Note"][:2] == ["<b>A fair</b>", ""]
    visit(page, report, "explore", store="s1", product="p4")
    assert list(plotted(page)["Planned"]) == list(map(str, shop.ahead[1:3]))


def test_a_slow_seller_has_its_zeros_and_a_product_that_has_ended_leads_the_falling(shop_by, page):
    shop = shop_by("week")
    visit(page, shop.outputs / "report.html", "explore", store="s0", product="p0")
    assert list(plotted(page)["Sold"].values())[-6:] == [1, 0, 0, 0, 1, 0]
    visit(page, shop.outputs / "report.html")
    falling = columns(page, "Falling")
    assert falling["Product"][0].startswith("Tin 1p1 · ended, last sold")
    assert (
        figures(falling["Last year"])[0]
        == sold_before(shop, "week").filter(product="p1")["units"].sum()
    )


def test_what_was_launched_or_ended_long_ago_is_no_exception(shop_by):
    shop = shop_by("month")
    last = shop.table("demand_accuracy").filter(date=shop.sales["date"].max())
    assert last.filter(product="p9", model_forecast=0)["units"].max() > 3
    outside = shop.table("exceptions").filter(pl.col("reason").str.ends_with("its range"))
    assert {"p1", "p9"}.isdisjoint(outside["product"])


def test_the_deals_are_the_sums_of_past_promotions(shop_by, page):
    shop = shop_by("week")
    runs = shop.table("past_promotions")
    visit(page, shop.outputs / "report.html", "deals")
    assert tile(page, "Margin") == as_written(runs["margin_change"].sum())
    assert tile(page, "Runs that paid") == [
        pytest.approx(100 * (runs["margin_change"] > 0).mean(), abs=0.5)
    ]
    assert figures(columns(page, "The worst runs")["Margin"])[:1] == as_written(
        runs["margin_change"].min()
    )

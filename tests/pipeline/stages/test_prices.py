"""Prices and drivers, from the files through the gates to the outputs."""

import datetime as dt

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster
from tests.support import iri, shop
from tests.support.command import dtrs, panel_of
from tests.support.pipeline import run_on
from tests.support.sales import priced_sales

T, PRICE = pl.col("t"), pl.col("price")


def test_a_run_with_a_price_plan_reports_each_effect_and_warns_of_odd_prices(tmp_path):
    rows = priced_sales(periods=63, stores=3, products=4)
    odd = pl.when(T == 7).then(0).when((T == 20) & (pl.col("s") == 0)).then(100 * PRICE)
    named = ("store", "product", "category", "date", pl.col("display").alias("On Display"))
    sales = rows.filter(T < 60).select(*named, "units", odd.otherwise(PRICE).alias("Unit Price"))
    plan = rows.filter(T >= 60).select(*named, "price")
    plan.write_csv(tmp_path / "plan.csv")
    plan.with_columns(PRICE * 0.9).write_csv(tmp_path / "cut.csv")
    options = ("--period", "week", "--drivers", "on_display", "--holidays", "US")
    printed = run_on(sales, tmp_path, *options, "--plan", tmp_path / "plan.csv").output
    assert "are zero or less" in printed
    assert "are far from the usual one" in printed

    outputs = tmp_path / "work/outputs"
    forecasts = pl.read_parquet(outputs / "forecasts.parquet")
    library = Forecaster.load(outputs / "forecaster.dtrs").predict(
        plan.rename({"On Display": "on_display"})
    )
    assert forecasts["forecast"].to_list() == pytest.approx(library["forecast"])
    truth = rows.filter(T >= 60)["mean"]
    assert (forecasts["forecast"] - truth).abs().sum() / truth.sum() < 0.12
    overall = pl.read_parquet(outputs / "elasticities.parquet").row(0, named=True)
    assert overall["lower_95"] < rows["elasticity"].mean() < overall["upper_95"] < 0
    report = (outputs / "report.html").read_text("utf-8")
    assert all(text in report for text in ("on_display", "10% off", "associations", "holidays"))

    plans = (tmp_path / "plan.csv", tmp_path / "cut.csv")
    compared = dtrs("predict", *plans, "--workspace", tmp_path / "work")
    assert "revenue_difference" in compared.stdout
    assert "in revenue" in compared.stderr
    assert str(plan["date"].max()) in compared.stderr


@pytest.mark.parametrize(
    ("header", "cells", "prices"),
    [
        ("Qty;Preis", ["2;1,50 €", "4;2,50 €", "1;"], ["2.0", None]),
        ("Qty;Revenue", ["2;3.00", "4;10.00", "0;0"], ["2.0", None]),
        ("Qty;Unit Cost;Price;Revenue", ["2;1;1.5;3", "4;1;;10", "1;1;n/a;7"], ["2.0", "7.0"]),
    ],
)
def test_a_months_price_is_the_mean_of_its_lines(tmp_path, header, cells, prices):
    days = ("2024-01-02", "2024-01-03", "2024-02-29")
    lines = [f"a;{day};{own}" for day, own in zip(days, cells, strict=True)]
    (tmp_path / "s.csv").write_text("\n".join([f"product;date;{header}", *lines, ""]), "utf-8")
    (tmp_path / "c.toml").write_text('[sales]\ngrain = "daily"')
    assert (
        panel_of(tmp_path / "s.csv", "--config", tmp_path / "c.toml")["price"].to_list() == prices
    )


def test_files_may_differ_in_having_prices_and_events(tmp_path):
    (tmp_path / "a.csv").write_text("product,date,units,event\na,2024-01-01,1,\n")
    (tmp_path / "b.csv").write_text("product,date,units,event,price\na,2024-02-01,2,fair,3\n")
    rows = panel_of(tmp_path, "--drivers", "event")
    assert rows["price", "event"].rows() == [(None, None), ("3.0", "fair")]


def test_a_driver_that_is_missing_or_no_number_is_refused(tmp_path):
    lines = [f"a,2024-0{n}-01,1,{heat}" for n, heat in enumerate((20, 21, 22, "hot"), 1)]
    (tmp_path / "s.csv").write_text("\n".join(["product,date,units,heat", *lines, ""]))
    for name, message in (("haet", "lacks the driver 'haet'"), ("heat", "no number for heat")):
        printed = dtrs("inspect", tmp_path / "s.csv", "--drivers", name, status=2).stderr
        assert message in " ".join(printed.split())


def test_iri_prices_are_dollars_over_units(tmp_path):
    iri.deliver(tmp_path)
    rows = panel_of(tmp_path, "--period", "week").filter(store="200001").sort("date")
    assert rows["date"][0] == str(dt.date(2001, 1, 7))
    assert rows["price"].cast(float).to_list() == pytest.approx([2.99, 1.99, 2.99, 2.99])


@pytest.mark.parametrize(
    ("header", "cells", "cost"),
    [
        ("Qty;Price;Unit Cost", ["1;3;2", "3;3;1", "2;3;1"], "1.25"),
        ("Qty;Preis;Einkaufspreis", ["1;3;2,00 €", "3;3;1,00 €", "2;3;1"], "1.25"),
        ("Qty;Revenue;COGS", ["1;3;2", "3;9;3", "2;6;2"], "1.25"),
        ("Qty;Revenue;Cost", ["10;30;20", "30;90;60", "20;60;40"], "2.0"),
        ("Qty;Price;Standard Cost Price", ["1;3;2", "3;3;1", "2;3;1"], "1.25"),
        ("Qty;Price;Shipping Cost", ["1;3;2", "3;3;1", "2;3;1"], None),
    ],
)
def test_a_cost_is_read_for_a_unit_or_for_the_line_and_is_no_price(tmp_path, header, cells, cost):
    days = ("2024-01-02", "2024-01-03", "2024-02-29")
    lines = [f"a;{day};{own}" for day, own in zip(days, cells, strict=True)]
    (tmp_path / "s.csv").write_text("\n".join([f"product;date;{header}", *lines, ""]), "utf-8")
    (tmp_path / "c.toml").write_text('[sales]\ngrain = "daily"')
    january = panel_of(tmp_path / "s.csv", "--config", tmp_path / "c.toml").row(0, named=True)
    assert (january["price"], january.get("cost")) == ("3.0", cost)
    assert "base_price" not in january


def test_a_run_with_costs_and_cuts_publishes_margins_past_deals_and_a_ranking(tmp_path):
    shop.deal(1, 0, 0.3).with_columns(cost=0.25).write_csv(tmp_path / "plan.csv")
    run_on(shop.shop_sales(), tmp_path, "--period", "week", "--plan", tmp_path / "plan.csv")
    outputs = tmp_path / "work/outputs"
    forecaster = Forecaster.load(outputs / "forecaster.dtrs")
    published = pl.read_parquet(outputs / "past_promotions.parquet")
    assert_frame_equal(published, forecaster.past_promotions(shop.shop_sales()), abs_tol=0.01)
    demand = pl.read_parquet(outputs / "demand.parquet").select("usual_forecast", "margin")
    assert_frame_equal(
        demand, forecaster.demand(pl.read_csv(tmp_path / "plan.csv"))[demand.columns]
    )
    assert "margin_last_year" in pl.read_parquet(outputs / "budget.parquet").columns
    assert "30% off" in pl.read_parquet(outputs / "promotion_ranking.parquet")["promotion"]
    assert "30% off" in (outputs / "report.html").read_text("utf-8")

    first, second = shop.week(shop.WEEKS + 3), shop.week(shop.WEEKS + 4)
    (tmp_path / "options.csv").write_text(
        "Option;Store;Product;Start date;End date;Discount %;Fixed cost\n"
        f"deep;;tea4;{first};{second};30;1.000,50 €\n"
        f"local;s1;tea4;{first};{first};15;\n"
        f"unfunded;;tea1;{first};{first};30;\n",
        "utf-8",
    )
    command = ("choose-promotions", tmp_path / "options.csv", "--workspace", tmp_path / "work")
    printed = dtrs(*command, "--output", tmp_path / "chosen.parquet").stderr
    assert "1 of 3 option(s) are chosen" in printed
    chosen = pl.read_parquet(tmp_path / "chosen.parquet")
    assert chosen["option"].to_list() == ["deep"] * 2 * shop.STORES + [None] * shop.STORES
    deep = pl.concat([shop.deal(3, 4, 0.3), shop.deal(4, 4, 0.3)]).drop("cost")
    options = deep.with_columns(option=1, fixed_cost=1000.5)
    library = forecaster.choose_promotions(options, pl.read_csv(tmp_path / "plan.csv"))
    assert chosen["gain"][0] == pytest.approx(library["gain"][0], rel=1e-3)
    assert "overlaps a chosen option" in dtrs(*command, "--by-option").stdout

"""A shop's own calendar and stock list get the answers of their plain forms."""

import io
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.support.command import command_offered, dtrs
from tests.support.pipeline import run_on
from tests.support.sales import dated_sales

STORES = {"Leeds": "north", "York": "north", "Bath": "south"}
PRICES = {"Leeds": 10, "York": 12, "Bath": 10}


def weekly_sales():
    """Bath sells no hose. A fifth of the weeks have a quarter off, and the last has none."""
    rng, rows = np.random.default_rng(0), []
    for store, market in STORES.items():
        for product in ("rake", "hose")[: 1 if store == "Bath" else 2]:
            for week in range(40):
                deal = week % 5 == 2
                day, price = (
                    date(2024, 1, 1) + timedelta(weeks=week),
                    PRICES[store] * (1 - deal / 4),
                )
                units = rng.poisson(50 + 50 * deal)
                rows.append(
                    (store, market, product, day, "flyer" if deal else "none", price, units)
                )
    names = ["store", "market", "product", "date", "promotion", "price", "units"]
    return pl.DataFrame(rows, names, orient="row")


def test_a_calendar_and_a_stock_list_as_a_shop_keeps_them(tmp_path):
    run_on(weekly_sales(), tmp_path, "--period", "week")

    def arguments(command, *lines):
        (tmp_path / "list.csv").write_text("\n".join(lines))
        return command, tmp_path / "list.csv", "--workspace", tmp_path / "work"

    def answer(*arguments):
        return pl.read_csv(io.StringIO(dtrs(*arguments).stdout))

    calendar = arguments(
        "predict",
        "Shop,Region,SKU,Start date,End date,Price,Discount %",
        "All stores,,hose,14 Oct 2024,27 Oct 2024,,25",
        "York,,hose,21 Oct 2024,27 Oct 2024,12,50",
        ",south,rake,14 Oct 2024,20 Oct 2024,9,10",
    )
    found = answer(*calendar)
    plain = arguments(
        "predict",
        "store,product,date,promotion,price",
        "Leeds,hose,2024-10-14,flyer,7.5",
        "Leeds,hose,2024-10-21,flyer,7.5",
        "York,hose,2024-10-14,flyer,9",
        "York,hose,2024-10-21,flyer,6",
        "Bath,rake,2024-10-14,flyer,9",
    )
    assert_frame_equal(found, answer(*plain), check_row_order=False, rel_tol=1e-4)

    stock = arguments("order", "SKU,Price,Leeds,York", "rake,9.5,20,-4")
    offered = command_offered(*stock)
    assert offered[-2:] == ["--lead-days", "7"]
    found = answer(*offered)
    plain = arguments(
        "order", "store,product,on_hand,lead_days", "Leeds,rake,20,7", "York,rake,0,7"
    )
    assert_frame_equal(found, answer(*plain))
    assert found["order"].min() > 50
    said = dtrs(*arguments("order", "store,product,on_hand,lead_days", "York,rake,-4,7")).stderr
    assert said.count("negative") == 1

    (tmp_path / "due.csv").write_text("store,product,units,due_date\nHub,hose,500,2024-10-09")
    (tmp_path / "hubs.csv").write_text("warehouse,store\nHub,Leeds\nHub,York")
    stock = arguments("order", "store,product,on_hand,lead_days", "Hub,rake,0,7", "Hub,hose,0,7")
    found = answer(
        *stock, "--incoming", tmp_path / "due.csv", "--warehouses", tmp_path / "hubs.csv"
    )
    assert found["cycle_demand"].to_list() == pytest.approx([120, 120], rel=0.25)
    assert found["order"][0] > 120
    assert found["order"][1] == 0


def test_an_order_starts_on_the_day_that_the_sales_have_reached(tmp_path):
    sales = dated_sales(pl.lit(10), periods=200, stores=1, products=1)
    sales = sales.select("product", "date", "units")
    (tmp_path / "stock.csv").write_text("product,on_hand,lead_days\np0,0,3")
    for last_day in (date(2021, 7, 10), date(2021, 7, 20)):
        run_on(sales.filter(pl.col("date") <= last_day), tmp_path, "--horizon", 2)
        said = dtrs("order", tmp_path / "stock.csv", "--workspace", tmp_path / "work").stderr
        assert f"after {last_day}" in " ".join(said.split())

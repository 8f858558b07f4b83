"""A finished run for each length of period, with a plan and adjustments. Not to be changed."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path

import polars as pl
import pytest

from dtrs_model.panel.calendar import Calendar
from tests.support.browser import browser_page
from tests.support.pipeline import run_on
from tests.support.sales import priced_sales
from tests.support.workspaces import shortcuts_taken

MARKUP = '<img src=x onerror=alert(1)></td></script>"{{ 7 * 7 }}$^$ & #?=' + "W" * 60
# The periods of sales, and the horizon. The weeks' is longer than a year.
LENGTHS = {"month": (30, 6), "week": (70, 60), "day": (100, 14)}
P, T = pl.col("p"), pl.col("t")


@dataclass
class Shop:
    """Product p0 is a slow seller, p1 has ended, and from p6 on they were launched one by one."""

    folder: Path
    sales: pl.DataFrame
    ahead: list[date]
    printed: str
    markup = MARKUP

    @property
    def outputs(self):
        return self.folder / "work/outputs"

    def table(self, name):
        return pl.read_parquet(self.outputs / f"{name}.parquet")


@pytest.fixture(scope="session")
def shop_by(tmp_path_factory):
    @cache
    def shop(period):
        past, horizon = LENGTHS[period]
        folder = tmp_path_factory.mktemp(period)
        rows = priced_sales(period, past + horizon, stores=3, products=10)
        names = {"p2": "Crème Brûlée", "p3": MARKUP, "p4": "Oat Rings"}
        rows = rows.with_columns(
            units=pl.when(P == 0)
            .then((T % 4 == 0).cast(pl.Int64))
            .when(P >= 6)
            .then(pl.col("units") // 5)
            .otherwise("units"),
            description=pl.col("product").replace_strict(names, default=pl.format("Tin {}", P)),
            category=pl.col("category").replace({"c0": "COLD CEREAL", "c1": MARKUP}),
            market=pl.when(pl.col("s") == 0).then(pl.lit("north")).otherwise(pl.lit("south")),
            cost=1 + P / 2,
        )
        is_on_sale = ((P != 1) | (past * 0.7 > T)) & ((P < 6) | (past * P // 10 <= T))
        columns = ["store", "product", "date", "price", "cost", "category", "market"]
        sales = rows.filter(past > T, is_on_sale, pl.col("units") > 0)
        sales = sales.select(*columns, "description", "units")
        ahead = rows.filter(past <= T)["date"].unique().sort().to_list()

        deals = rows.filter(P == 4, T.is_between(past + 1, past + 2))
        plan = deals.select("store", "product", "date", price=4.0)
        plan.write_csv(folder / "plan.csv")
        days = Calendar(period).days_in(ahead[0])
        (folder / "changes.csv").write_text(
            "action,store,product,market,first,last,value,note\n"
            f"set,s1,p2,,{days[0]},{days[-1]},200,<b>A fair</b>\n"
            f"scale,,,north,{ahead[3]},,1.1,A rival closes\n"
        )
        given = ("--plan", folder / "plan.csv", "--adjustments", folder / "changes.csv")
        with shortcuts_taken(with_dagster=False):
            result = run_on(sales, folder, "--period", period, "--horizon", horizon, *given)
        return Shop(folder, sales, ahead, result.stdout)

    return shop


@pytest.fixture(scope="module")
def browser():
    """A page without a network, which must meet no error and ask for no other file."""
    with browser_page(1280, 800) as page:
        page.context.set_offline(True)
        page.set_default_timeout(20_000)
        page.events = []
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda happening: page.events.append(happening))
        page.on(
            "request",
            lambda sent: sent.url.startswith(("file:", "data:")) or page.events.append(sent.url),
        )
        yield page


@pytest.fixture
def page(browser):
    browser.set_viewport_size({"width": 1280, "height": 800})
    browser.emulate_media(media="screen", color_scheme="light")
    browser.events.clear()
    yield browser
    assert browser.events == []

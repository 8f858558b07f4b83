"""Store synthetic samples of today's formats: python -m tests.formats.write NAME.

With the name `given`, it stores only a sample of that folder, which has a format of its own.
"""

import shutil
import sys
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import polars as pl
import xlsxwriter

from dtrs_model import DTRS, Columns, Forecaster, Search
from dtrs_model.panel import blocks
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.intake import take_up
from dtrs_pipeline.workspace import adjustments
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.plan import keep_plan
from tests.support.pipeline import configure, run_on
from tests.support.sales import monthly_sales, priced_sales, tensor_rows
from tests.support.shop import deal, shop_model


def write_workspace(sales, folder):
    with TemporaryDirectory() as scratch:
        root = Path(scratch).resolve()
        run_on(sales, root)
        # Dagster's instance has its own format and migrations, and holds this machine's paths.
        shutil.rmtree(root / "work/dagster")
        (root / "quick.toml").unlink()
        # A report is no stored format, and holds a copy of its chart library.
        for path in root.rglob("report.html"):
            path.write_text("")
        for path in (root / "work/dtrs.toml", *root.rglob("*.json")):
            path.write_text(path.read_text().replace(root.as_posix(), ".."))
        shutil.make_archive(folder / "workspace", "zip", root)


def write_given():
    """A file of adjustments, then a line on the workbook's sheet too, and a plan."""
    with TemporaryDirectory() as scratch:
        workspace = Workspace.create(Path(scratch))
        workspace.save_settings(Settings())
        changes, plan = workspace / "changes.csv", workspace / "plan.csv"
        changes.write_text("action,product,first,last,value\nscale,001,2021-04,2021-05,1.25\n")
        plan.write_text("store,product,date,promotion\ns0,000,2021-05,deal\n")
        configure(workspace.root, input={"adjustments": changes, "plan": plan})
        keep_plan(workspace, origin=date(2021, 3, 1))
        take_up(workspace)
        (workspace / "outputs").mkdir()
        with xlsxwriter.Workbook(workspace / "outputs/workbook.xlsx") as book:
            sheet = book.add_worksheet("Adjustments")
            sheet.write_row(0, 0, ["action", "store", "first", "value", "note"])
            sheet.write_row(1, 0, ["set", "s0", "2021-04-05", "400", "a fair"])
        take_up(workspace)
        for path in (workspace / "given").glob("*.json"):
            path.write_text(path.read_text().replace(workspace.root.as_posix(), "/srv/shop"))
        shutil.copytree(workspace / "given", Path(__file__).parent / f"given/{adjustments.FORMAT}")


def write_model(model, plan, path):
    model.save(path)
    model.predict(plan, levels=[80]).write_parquet(path.with_suffix(".parquet"))


def write_deals(folder):
    """Deals of three months, mostly the same each year, and a plan that says nothing of them."""
    rows = priced_sales("month", 30, stores=2, products=3).select("store", "product", "date", "t")
    is_deal = pl.col("t") % 12 // 3 == 1 + ((pl.col("t") < 12) & (pl.col("product") == "p0"))
    rows = rows.with_columns(price=2 - 0.5 * is_deal, units=20 + 15 * is_deal + pl.col("t") % 5)
    past = pl.col("t") < 27
    forecaster = Forecaster(horizon=3).fit(rows.filter(past))
    names = {part.name for part in forecaster.fitted.model.model.parts}
    assert names >= {"recurring deals", "deals under way", "reconciliation"}
    plan = rows.filter(~past).select("store", "product", "date")
    write_model(forecaster, plan, folder / "deals.dtrs")


def main(name):
    folder = Path(__file__).parent / name
    folder.mkdir()
    rows = monthly_sales(18, stores=3, products=4).with_columns(exposure=4.0)
    # A third promotion, so that products' responses are stored too.
    third = (pl.col("promotion") == "deal") & (pl.col("store") == "s0")
    rows = rows.with_columns(promotion=pl.when(third).then(pl.lit("flyer")).otherwise("promotion"))
    past = pl.col("date") <= MONTHS.date_of(rows["date"].max(), -3)
    write_workspace(rows.filter(past), folder)

    # The plan has a new store and a new product.
    sales = rows.filter(past, pl.col("store") != "s2", pl.col("product") != "003")
    for preset in ("auto", "paper"):
        forecaster = Forecaster(preset, 3, search=Search(ranks=(2,), penalties=(0.1,))).fit(sales)
        plan = rows.filter(~past).drop("units", "exposure")
        write_model(forecaster, plan, folder / f"{preset}.dtrs")

    rows, past = priced_sales(periods=150), pl.col("t") < 148
    forecaster = Forecaster(horizon=2, period="week", drivers=["display"], holidays="US")
    plan = rows.filter(~past).select("store", "product", "date", "price", "display")
    write_model(forecaster.fit(rows.filter(past)), plan, folder / "drivers.dtrs")

    # One product peaks in a week of the year, one before a holiday, and one has an off-season.
    week, product = pl.col("date").dt.week(), pl.col("p")
    before_easter = pl.col("date").is_in([date(2021, 3, 29), date(2022, 4, 11), date(2023, 4, 3)])
    peaks = ((product == 0) & (week == 52)) | ((product == 1) & before_easter)
    rows = priced_sales(periods=165, stores=1, products=4).drop("price")
    rows = rows.with_columns(pl.col("units") * (4 + 16 * peaks) * ((product != 2) | (week > 26)))
    forecaster = Forecaster(horizon=2, period="week", holidays="GB").fit(rows.filter(past))
    assert "around holidays" in forecaster.effects()["driver"]
    plan = rows.filter(~past).select("store", "product", "date")
    write_model(forecaster, plan, folder / "peaks.dtrs")

    write_deals(folder)
    write_model(shop_model(), deal(ahead=1, product=0, cut=0.3), folder / "rivals.dtrs")

    rows, past = priced_sales("month", 16), pl.col("t") < 14
    series = rows.rename({"product": "unique_id", "date": "ds", "units": "y"})
    with mock.patch.multiple(blocks, LARGE_ROWS=500, BLOCK_ROWS=500):
        forecaster = Forecaster(horizon=2).fit(series.filter(past))
    plan = rows.filter(~past).select("store", "product", "date", "price")
    write_model(forecaster, plan, folder / "blocks.dtrs")

    rows, columns = tensor_rows(), Columns({"user": "region", "item": "kind"}, "t", "season", "y")
    model = DTRS(rank=2, penalty=1.0, correlation="ar1", intervals="calibrated").fit(
        rows.filter(pl.col("user") > 0), columns
    )
    write_model(model, rows.gather_every(50), folder / "estimator.dtrs")


if __name__ == "__main__":
    if sys.argv[1:] == ["given"]:
        write_given()
    else:
        main(*sys.argv[1:])

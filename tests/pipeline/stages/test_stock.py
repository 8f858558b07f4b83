"""Stock-outs and failed tests, from the files to the report."""

import polars as pl
import pytest

from tests.support.command import dtrs, panel_of
from tests.support.pipeline import run_on
from tests.support.sales import dated_sales

T, P = pl.col("t"), pl.col("p")


def test_a_run_reports_lost_sales_and_a_kind_of_forecast_that_failed(tmp_path):
    empty = (P == 0) & T.is_between(20, 23)
    mean = pl.when(empty).then(0).when(P == 7).then(2).otherwise(300)
    rows = dated_sales(mean, "week", 40, products=8).filter((P < 7) | (T >= 37))
    shelf = pl.when(empty).then(pl.lit("no")).otherwise(pl.lit("yes")).alias("In Stock")
    sales = rows.select("store", "product", "date", "units", shelf)
    plan = sales.tail(1).select("store", pl.col("date").dt.offset_by("1w"), product=pl.lit("new"))
    plan.write_csv(tmp_path / "plan.csv")
    printed = run_on(sales, tmp_path, "--period", "week", "--plan", tmp_path / "plan.csv").output
    assert all(text in printed for text in ("lost sales", "new products failed their test"))

    outputs = tmp_path / "work/outputs"
    aside = pl.read_parquet(outputs / "set_aside.parquet")
    assert aside["product", "reason"].rows() == [("p0", "out of stock")] * 3
    assert aside["lost_sales"].sum() == pytest.approx(3 * 4 * 300, rel=0.05)
    assert pl.read_parquet(outputs / "forecasts.parquet")["failed_test"].all()
    report = (outputs / "report.html").read_text("utf-8")
    assert all(text in report for text in ("Out of stock", "new products failed their test"))
    assert "Every check passed" not in report
    answered = dtrs("predict", tmp_path / "plan.csv", "--workspace", tmp_path / "work")
    assert "new products failed their test" in " ".join(answered.stderr.split())

    without_plan = run_on(sales, tmp_path, "--period", "week", "--plan", "").output
    assert "failed their test" not in without_plan, "demand has no new product now"


@pytest.mark.parametrize("cells", [("1", "0"), ("TRUE", "false"), ("100%", "0%"), ("1,0", "0,0")])
def test_shares_and_flags_of_days_are_averaged_over_the_period(tmp_path, cells):
    rows = dated_sales(pl.lit(5), periods=28, stores=1, products=1)
    shelf = pl.when(T < 12).then(pl.lit(cells[0])).otherwise(pl.lit(cells[1]))
    rows.select("product", "date", "units", in_stock=shelf).write_csv(
        tmp_path / "sales.csv", separator=";"
    )
    shares = panel_of(tmp_path / "sales.csv", "--period", "week")["in_stock"].cast(float)
    assert shares.to_list() == pytest.approx([1, 5 / 7, 0, 0], abs=1e-3)


def test_units_on_hand_are_not_taken_for_a_share(tmp_path):
    rows = dated_sales(pl.lit(5), "week", 20).select(
        "store", "product", "date", "units", in_stock=T
    )
    rows.write_csv(tmp_path / "sales.csv")
    printed = dtrs("inspect", tmp_path / "sales.csv").output
    assert "It is not used" in " ".join(printed.split())
    assert "in_stock" not in panel_of(tmp_path / "sales.csv").columns

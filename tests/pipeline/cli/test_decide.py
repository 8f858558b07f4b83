"""`dtrs predict` and `dtrs recommend`."""

import io
import subprocess
import sys
from dataclasses import replace
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_pipeline.cli import display
from dtrs_pipeline.readers.lists.prices import recent_takings
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.settings import Settings
from tests.support.command import dtrs
from tests.support.pipeline import configure, run_stages, writes
from tests.support.sales import monthly_sales

PLAN = monthly_sales(18, products=7).filter(pl.col("date") > date(2021, 3, 1)).drop("units")


def table_of(result):
    return pl.read_csv(
        io.StringIO(result.stdout), schema_overrides={"product": pl.String}, try_parse_dates=True
    )


def test_predict_equals_the_pipeline_without_dagster_or_a_write(work, tmp_path):
    PLAN.write_csv(plan := tmp_path / "plan.csv")
    before = writes(work)
    command = ["predict", plan, "--workspace", work, "--output", tmp_path / "answer.parquet"]
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "dtrs_pipeline", *command],
        capture_output=True,
        text=True,
        check=True,
    )
    assert " dagster\n" not in ran.stderr
    assert " dtrs_model\n" in ran.stderr
    assert writes(work) == before

    configure(work, input={"plan": plan})
    assert run_stages(work)["tuned_model"].reused
    answer, outputs = pl.read_parquet(tmp_path / "answer.parquet"), work / "outputs"
    forecasts = pl.read_parquet(outputs / "forecasts.parquet").drop("weight")
    assert_frame_equal(answer[forecasts.columns], forecasts, check_exact=True)
    intervals = pl.read_parquet(outputs / "intervals.parquet").filter(level=80)
    assert answer["upper_80"].to_list() == intervals["upper"].to_list()
    assert answer["cold_start"].sum() == 4 * 3


def test_forecasts_given_as_a_plan_keep_their_weights(work):
    def totals():
        return pl.read_parquet(work / "outputs/totals.parquet")

    usual, forecasts = totals(), pl.read_parquet(work / "outputs/forecasts.parquet")
    assert forecasts["weight"].min() < 0.5
    forecasts.write_csv(plan := work / "plan.csv")
    run_stages(work, input={"plan": plan})
    assert_frame_equal(totals(), usual)
    assert_frame_equal(
        table_of(dtrs("predict", plan, "--workspace", work))[forecasts.columns], forecasts
    )


def test_a_plan_is_matched_to_the_sales_and_nothing_in_it_is_ignored_in_silence(finished, tmp_path):
    def predict(plan):
        plan.write_csv(tmp_path / "plan.csv")
        return dtrs("predict", tmp_path / "plan.csv", "--workspace", finished / "work")

    typed = PLAN.with_columns(
        pl.col("promotion").str.to_titlecase(),
        pl.col("store").str.replace("s", "S "),
        market=pl.lit("m0"),
        Qty=5,
        Weight=2.5,
        Owner=pl.lit("x"),
    )
    result = predict(typed)
    assert_frame_equal(table_of(result), table_of(predict(PLAN)))
    printed = " ".join(result.stderr.split())
    for words in ("'Deal' as 'deal'", "'S 0' as 's0'", "'Qty' has no effect", "'Owner'"):
        assert words in printed
    assert "weight is not used" in printed
    assert "2 store(s) another market" in printed


def test_two_plans_are_compared(finished, tmp_path):
    for name in ("none", "deal"):
        PLAN.drop("promotion_group").with_columns(promotion=pl.lit(name)).write_csv(
            tmp_path / f"{name}.csv"
        )
    plans, work = (tmp_path / "none.csv", tmp_path / "deal.csv"), ("--workspace", finished / "work")
    result = dtrs("predict", *plans, *work)
    both, alone = table_of(result), table_of(dtrs("predict", plans[1], *work, "--levels", 90))
    assert both["other_forecast"].sum() == pytest.approx(alone["forecast"].sum())
    assert both["difference"].sum() / both["forecast"].sum() == pytest.approx(1, abs=0.1)
    assert f"{both['difference'].sum():+,.0f} units" in result.stderr
    assert alone.select("^lower.*$").columns == ["lower_90"]


def test_a_terminal_gets_the_first_rows(finished, tmp_path, monkeypatch):
    PLAN.write_csv(tmp_path / "plan.csv")
    monkeypatch.setattr(display.results, "_force_terminal", True)
    result = dtrs("predict", tmp_path / "plan.csv", "--workspace", finished / "work")
    assert "30 of 84 rows" in result.stderr
    assert "1 product(s) without sales, which are forecast as new: 006" in result.stderr
    assert "2021-04" in result.stdout


def test_bad_requests_are_explained(work, tmp_path):
    def error(*arguments):
        return dtrs(*arguments, "--workspace", work, status=2).stderr

    PLAN.drop("date").write_csv(plan := tmp_path / "plan.csv")
    assert "lacks the column(s) date" in error("predict", plan)
    assert "nothing.csv" in error("predict", tmp_path / "nothing.csv")
    assert "would overwrite" in error("predict", plan, "--output", plan)
    configure(work, input={"adjustments": (changes := tmp_path / "changes.csv")})
    for taken in (changes, work / "outputs/workbook.xlsx"):
        assert f"would overwrite {taken}" in error("recommend", "--store", "s0", "--output", taken)
    assert "end it in .csv" in error("predict", plan, "--output", "a.txt")
    assert "no store 's7'. One that they have is s0" in error("recommend", "--store", "s7")
    assert "has no revenue or price" in error("recommend", "--store", "s0", "--by", "revenue")
    (work / "outputs/forecaster.dtrs").write_bytes(b"")
    assert "has changed or gone" in error("recommend", "--store", "s0")
    (work / "outputs/manifest.json").unlink()
    assert "no published model" in error("predict", plan)


def test_recommend_ranks_by_units_or_by_the_revenue_in_the_sales(work, tmp_path):
    price = pl.col("product").replace_strict({"001": 10.0, "005": 1.0}, default=None)
    sales = monthly_sales(15).remove(pl.col("product").is_in(["001", "003", "005"]), store="s0")
    sales.with_columns(Umsatz=pl.format("${}", price * pl.col("units"))).write_csv(
        tmp_path / "sales.csv"
    )
    configure(work, columns={"revenue": "Umsatz"})
    run_stages(work)
    command = ("recommend", "--store", "s0", "--workspace", work)
    assert table_of(dtrs(*command, "--top", 2))["product"].to_list() == ["005", "003"]
    result = dtrs(*command, "--by", "revenue")
    assert table_of(result)["product", "price"].rows() == [("001", 10), ("005", 1), ("003", None)]
    assert "1 of 3 products have no price" in result.stderr
    (tmp_path / "prices.csv").write_text("SKU;Unit price\n003;2,5 EUR\n")
    assert table_of(dtrs(*command, "--prices", tmp_path / "prices.csv"))["price"][0] == 2.5
    assert "has had every product" in dtrs(*command[:2], "s1", *command[3:]).stderr


def test_every_store_gets_the_published_lists_without_what_is_stopped(work, tmp_path):
    lacking = {"s0": ["001", "003"], "s1": ["002"]}
    sales = monthly_sales(15).remove(
        pl.any_horizontal(
            (pl.col("store") == s) & pl.col("product").is_in(p) for s, p in lacking.items()
        )
    )
    sales.write_csv(tmp_path / "sales.csv")
    (tmp_path / "changes.csv").write_text("action,product\nstop,003\n")
    configure(work, input={"adjustments": tmp_path / "changes.csv"})
    run_stages(work)
    published = pl.read_parquet(work / "outputs/recommendations.parquet")
    assert published["rank", "store", "product"].rows() == [(1, "s0", "001"), (1, "s1", "002")]
    answer = table_of(dtrs("recommend", "--by", "affinity", "--workspace", work))
    assert_frame_equal(answer, published, check_dtypes=False)


def test_iri_revenue_is_the_sum_of_its_dollars(tmp_path):
    write_extracts(
        tmp_path, replace(SIZES["small"], years=range(2005, 2007), categories=1, products=9)
    )
    settings = Settings().updated(input={"data": tmp_path})
    takings = recent_takings(settings, date(2006, 1, 1), date(2007, 1, 1))
    files = (path.read_text().splitlines()[1:] for path in tmp_path.glob("Year6/*/*/beer_[dg]r*"))
    lines = [line.split() for file in files for line in file]
    own = [line for line in lines if line[5] == lines[0][5] and line[3] == lines[0][3]]
    product = "{:0>2}-{:0>2}-{:0>5}-{:0>5}".format(*lines[0][2:6])
    found = takings.filter(product=product)["revenue", "units"].sum().row(0)
    assert found == pytest.approx([sum(float(line[n]) for line in own) for n in (7, 6)])

import json
from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs
from tests.support.pipeline import run_on
from tests.support.sales import monthly_sales

KEYS = ["store", "product", "promotion", "date"]


def test_the_outputs_have_the_public_columns(finished):
    forecasts = pl.read_parquet(finished / "work/outputs/forecasts.parquet")
    intervals = pl.read_parquet(finished / "work/outputs/intervals.parquet")
    assert forecasts.columns == [*KEYS, "forecast", "weight", "cold_start"]
    assert intervals.columns == [*KEYS, "level", "lower", "upper"]
    assert set(forecasts["date"]) == {date(2021, month, 1) for month in (4, 5, 6)}
    assert intervals.filter(level=80).select(KEYS).equals(forecasts.select(KEYS))


def test_the_summary_gives_the_true_test_error(finished):
    rows = pl.read_parquet(finished / "work/evaluation/test_forecasts.parquet")
    wape = (rows["forecast"] - rows["units"]).abs().sum() / rows["units"].sum()
    covered = rows["units"].is_between(rows["lower_95"], rows["upper_95"]).mean()
    printed = (finished / "printed.log").read_text()
    for words in (f"WAPE {wape:.1%}", f"{covered:.1%} inside the 95%", "outputs/forecasts.parquet"):
        assert words in printed


def test_a_plan_is_forecast_as_the_library_would_and_sets_the_rows_of_one_run(work):
    plan = monthly_sales(17).drop("units").filter(pl.col("date") > date(2021, 3, 1)).reverse()
    plan = plan.with_columns(pl.col("product").replace("005", "5"))
    plan.write_csv(work.parent / "plan.csv")
    command = ("run", work.parent / "sales.csv", "--workspace", work)
    printed = dtrs(*command, "--plan", work.parent / "plan.csv", "--levels", "90").stderr
    assert "--horizon is 3, as kept in" in printed
    assert "label is missing or not in" not in printed
    expected = Forecaster.load(work / "model/forecaster.dtrs").predict(plan, [90])
    forecasts = pl.read_parquet(work / "outputs/forecasts.parquet")
    assert forecasts.equals(expected.select(forecasts.columns))
    assert forecasts["cold_start"].equals(plan["product"] == "5")
    np.testing.assert_allclose(
        pl.read_parquet(work / "outputs/intervals.parquet")["upper"], expected["upper_90"]
    )

    with (work / "dtrs.toml").open("a") as file:
        file.write("# my remark\n")
    assert "lies over demand until 2021-05-01" in dtrs(*command, "--to", "2020-12").stderr
    assert pl.read_parquet(work / "outputs/forecasts.parquet")["date"].min() == date(2021, 1, 1)
    assert len(list((work / "panel").iterdir())) == 12
    assert Workspace.open(work).settings().forecast.levels == [90]
    assert "# my remark" in (work / "dtrs.toml").read_text()


def test_what_a_plan_cannot_change_gets_a_notice(work):
    header = "store,product,promotion,date,category,exposure"
    (work.parent / "plan.csv").write_text(f"{header}\ns0,new,none,2021-04,toys,2\n")
    options = ("--workspace", work, "--plan", work.parent / "plan.csv")
    printed = " ".join(dtrs("run", work.parent / "sales.csv", *options).stderr.split())
    assert "The model has no exposure" in printed
    assert "1 planned row(s) have a new member whose label" in printed
    assert "category=toys" in printed


def test_a_summer_shop_has_no_rows_in_winter(tmp_path):
    sales = monthly_sales(33, 2, 2).filter(pl.col("date").dt.month().is_between(5, 9))
    assert "Every product is out of season" in run_on(sales, tmp_path, status=2).stderr
    run_on(sales, tmp_path, "--horizon", 9)
    forecasts = pl.read_parquet(tmp_path / "work/outputs/forecasts.parquet")
    assert set(forecasts["date"]) == {date(2023, 5, 1), date(2023, 6, 1)}


def test_bare_weekly_sales_with_an_incomplete_month_and_short_history(tmp_path):
    weeks = pl.date_range(date(2022, 1, 2), date(2022, 8, 14), "1w", eager=True).to_frame("date")
    sales = weeks.join(
        pl.DataFrame({"store": "s", "product": ["a", "b"], "units": [5, 9]}), how="cross"
    )
    printed = run_on(sales, tmp_path).stderr
    assert "2022-08 is incomplete" in printed
    assert "shrink from 3 months to 2" in printed
    forecasts = pl.read_parquet(tmp_path / "work/outputs/forecasts.parquet")
    assert (forecasts["date"].min(), set(forecasts["promotion"])) == (date(2022, 8, 1), {"none"})


def test_own_column_names_a_lookup_and_a_context_mode(tmp_path):
    sales = monthly_sales(9).drop("category").rename({"units": "Sold"})
    sales = pl.concat([sales.with_columns(channel=pl.lit(name)) for name in ("shop", "web")])
    (tmp_path / "products.csv").write_text("product,category\n000,tea\n001,tea\n002,jam\n")
    config = (
        '[columns]\nunits = "Sold"\n[lookups]\nproduct = "products.csv"\n[context]\nchannel = ""\n'
    )
    printed = run_on(sales, tmp_path, config=config).stderr
    assert "No category is known for " in printed
    labels = pl.read_parquet(tmp_path / "work/labels/product.parquet")
    assert labels["category"].to_list() == ["tea", "tea", "jam"] + ["unlabelled"] * 3
    assert set(pl.read_parquet(tmp_path / "work/outputs/intervals.parquet")["channel"]) == {
        "shop",
        "web",
    }


@pytest.mark.dagster
def test_a_failed_gate_exits_1_and_shows_the_rows(tmp_path):
    sales = monthly_sales(9)
    printed = run_on(pl.concat([sales, sales.head(1)]), tmp_path, status=1).stderr
    assert "1 row(s) break the rule" in printed
    assert "rows_with_this_key=2" in printed
    assert "store=s0, product=000" in printed
    assert "Traceback" not in printed
    assert not (tmp_path / "work/panel").exists()


@pytest.mark.dagster
def test_an_unreadable_line_exits_2_and_is_named(tmp_path):
    sales = monthly_sales(9).with_columns(pl.col("units").cast(pl.String))
    sales[3, "units"] = "many"
    assert "line=5, units=many" in run_on(sales, tmp_path, status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--levels", "0.95"], "percentages"),
        (["--horizon", "0"], "horizon"),
        (["--from", "2020"], "YYYY-MM"),
        (["--from", "2031-01"], "No complete month"),
        (["--to", "2020-02"], "At least 3"),
        (["--plan", "absent.csv"], "There is no file"),
        (["--config", "absent.toml"], "Cannot read the settings"),
    ],
)
def test_bad_usage_exits_2_and_leaves_nothing(finished, tmp_path, arguments, message):
    result = dtrs(
        "run", finished / "sales.csv", "--workspace", tmp_path / "w", *arguments, status=2
    )
    assert message in result.stderr
    assert not (tmp_path / "w").exists()


def test_a_misspelt_setting_gets_the_nearest_name(tmp_path):
    result = run_on(monthly_sales(9), tmp_path, config='[sales]\ngrian = "daily"', status=2)
    assert "sales.grian is unknown. Did you mean grain?" in result.stderr


def test_settings_survive_their_file(tmp_path):
    settings = Settings().updated(columns={"units": "a b"}, forecast={"horizon": 2})
    (tmp_path / "s.toml").write_text(settings.to_toml(Settings().to_toml()))
    assert Settings.read(tmp_path / "s.toml") == settings


def test_a_newer_workspace_is_refused(work):
    (work / "workspace.json").write_text(json.dumps({"format": 999}))
    assert "Upgrade dtrs" in dtrs("ui", "--workspace", work, status=2).stderr


def test_users_own_folders_and_forecasts_are_never_taken_over(finished, tmp_path):
    (tmp_path / "dagster").mkdir()
    assert "already holds dagster" in dtrs("demo", "--workspace", tmp_path, status=2).stderr
    assert "holds the forecasts" in dtrs("demo", "--workspace", finished / "work", status=2).stderr
    assert "not empty" in dtrs("sample-iri", tmp_path, status=2).stderr

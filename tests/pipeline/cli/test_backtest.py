from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, score
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.sales import Sales
from dtrs_pipeline.cli.origins import rolling
from dtrs_pipeline.cli.scratch import sales_read
from dtrs_pipeline.readers.lists.forecasts import read_forecasts
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.periods import PERIOD_LABELS
from dtrs_pipeline.stages.data.sales import sales_known_at
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.browser import browser_page, needs_browser
from tests.support.command import dtrs
from tests.support.sales import monthly_sales

SALES = monthly_sales(22, stores=2, products=4).drop("promotion_group")
MARKUP = "<img src=x onerror=alert(1)>"


def backtest(folder, sales, *options, status=0):
    folder.mkdir(exist_ok=True)
    sales.write_csv(folder / "sales.csv")
    return dtrs(
        "backtest", folder / "sales.csv", "--workspace", folder / "w", *options, status=status
    )


def table(folder, name):
    return pl.read_parquet(folder / "w/backtests/1" / f"{name}.parquet")


def test_statsforecasts_results_get_the_figures_of_utilsforecast(tmp_path):
    from statsforecast import StatsForecast
    from statsforecast.models import Naive, SeasonalNaive
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import bias, coverage, mae, rmse, wape

    unique_id = pl.format("{}_{}", "store", "product")
    series = SALES.select(unique_id=unique_id, ds="date", y="units")
    models = StatsForecast([Naive(), SeasonalNaive(12)], freq="MS")
    theirs = models.cross_validation(
        df=series.to_pandas(), h=3, step_size=2, n_windows=3, level=[80]
    )
    theirs.to_csv(tmp_path / "theirs.csv")
    printed = backtest(tmp_path, SALES, "--against", tmp_path / "theirs.csv").stdout
    assert "All 72 rows are compared." in printed

    ours = table(tmp_path, "unplanned").select(
        unique_id=unique_id,
        ds=pl.col("date").cast(pl.Datetime),
        cutoff=pl.col("origin").cast(pl.Datetime),
        model="forecast",
        **{"model-lo-80": "lower_80", "model-hi-80": "upper_80"},
    )
    both = theirs.merge(ours.to_pandas()).drop(columns="cutoff")
    # utilsforecast scores each series by itself, so all rows are given to it as one.
    measures = [mae, rmse, wape, bias, coverage]
    expected = evaluate(both.assign(unique_id="all"), measures, level=[80]).set_index("metric")
    scores = table(tmp_path, "scores").filter(planned=False, grouping="all")
    for method in ("model", "Naive", "SeasonalNaive"):
        found = scores.filter(method=method).select(
            "mae", "rmse", "wape", pl.col("bias") * both["y"].mean(), "coverage_80"
        )
        assert found.row(0) == pytest.approx(tuple(expected[method]))
        assert f"{expected[method]['wape']:.1%}" in printed


def test_it_answers_as_the_library_does_and_leaves_the_workspace_alone(tmp_path):
    workspace = Workspace.create(tmp_path / "w")
    workspace.save_settings(Settings().updated(forecast={"horizon": 2, "levels": [80]}))
    (workspace / "outputs").mkdir()
    (workspace / "outputs/demand.parquet").write_text("published")

    def files():
        paths = (path for path in workspace.root.rglob("*") if "backtests" not in path.parts)
        return {path: path.is_file() and path.read_bytes() for path in paths}

    before = files()
    output = tmp_path / "scores.csv"
    result = backtest(tmp_path, SALES, "--origins", 2, "--output", output, "--plan", "next.csv")
    assert files() == before
    assert "uses no --plan" in result.stderr
    for planned in (False, True):
        rows = Forecaster(horizon=2).backtest(SALES, 2, levels=[80], planned=planned)
        expected = score(rows, by=["horizon", "origin", "abc", "category", "store"])
        found = pl.read_csv(output).filter(planned=planned).drop("planned")
        assert_frame_equal(found, expected, check_dtypes=False)


def test_nothing_after_the_origin_reaches_a_forecast_without_the_plan(tmp_path):
    sales = SALES.with_columns(
        brand=pl.format("b{}", pl.col("product") > "001"),
        description=pl.format("Green tea of the kind {}", "product"),
    )
    is_later = pl.col("date") > date(2021, 8, 1)
    later = sales.filter(is_later).remove(product="003")
    first = pl.when(product="000")
    later = later.with_columns(
        pl.col("units") + 30,
        promotion=pl.lit("deal"),
        category=first.then(pl.lit("c1")).otherwise("category"),
        brand=first.then(pl.lit("btrue")).otherwise("brand"),
    )
    options = ("--horizon", 2, "--origins", 1, "--attributes", "brand")
    for name, rows in {"a": sales, "b": pl.concat([sales.remove(is_later), later])}.items():
        result = backtest(tmp_path / name, rows, *options, "--set", "sales.label_changes=latest")
    assert "takes at least two origins" in result.stdout
    one, other = (table(tmp_path / name, "unplanned") for name in "ab")
    assert not one["units"].equals(other["units"])
    assert_frame_equal(one.drop("units"), other.drop("units"), check_exact=True)

    # Attributes move no forecast of so few known items, so they are looked at by themselves.
    settings = Settings().updated(
        input={"data": tmp_path / "b/sales.csv"},
        forecast={"attributes": ["brand"]},
        sales={"label_changes": "latest"},
    )
    with sales_read(settings, {}, may_be_short=False) as workspace:
        (task := StageRun(PERIOD_LABELS, workspace, quick_gates=True)).run()
        known = [sales_known_at(task, date(2021, month, 1)).attributes for month in (8, 9)]
    assert [each["product"].row(0) for each in known] == [
        ("000", "Green tea of the kind 000", "bfalse"),
        ("000", "Green tea of the kind 000", "btrue"),
    ]


@needs_browser
def test_the_page_shows_the_scores_and_keeps_text_as_text(tmp_path):
    sales = SALES.with_columns(pl.col("store").replace("s0", MARKUP))
    yours = sales.filter(pl.col("date") > date(2021, 7, 1)).select(
        "store", "product", "date", forecast=pl.col("units") * 2
    )
    yours.write_csv(tmp_path / "yours.csv")
    result = backtest(tmp_path, sales, "--against", tmp_path / "yours.csv")
    assert "up to 1 month ahead from 3 origins" in result.stdout
    scores = table(tmp_path, "scores").filter(planned=False, method="model")
    with browser_page() as page:
        errors = []
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "w/backtests/1/backtest.html").as_uri())
        tiles = page.locator(".tile b").all_inner_texts()
        assert tiles[:2] == [f"{scores['wape'][0]:.1%}", "100.0%"]
        row = page.locator("#store tbody tr").first.locator("th, td").all_inner_texts()
        assert row[:3] == [MARKUP, "12", f"{scores.filter(key=MARKUP)['wape'].item():.1%}"]
        page.wait_for_selector(".plot .scatterlayer .trace")
        assert not errors
        assert not page.locator("img").count()


def test_a_planners_own_list_is_read_in_any_dialect(tmp_path):
    path = tmp_path / "yours.csv"
    path.write_text(
        "Forecasts of 2024\n\nAs of;Shop;SKU;Month;Price;Forecast qty;Lower 80\n"
        "31.01.2024;north;007;01.02.2024;2,5;1.200,5;900\n"
        "31.01.2024;south;007;01.03.2024;2,5;;\n"
    )
    rows, notes = read_forecasts(
        path, Settings(), {"store": ["north", "south"], "product": ["007"]}
    )
    assert rows.select("store", "product", "origin", "date", "forecast", "lower_80").rows() == [
        ("north", "007", date(2024, 1, 31), date(2024, 2, 1), 1200.5, 900),
        ("south", "007", date(2024, 1, 31), date(2024, 3, 1), None, None),
    ]
    assert notes[-1].endswith("not used: 'Price'.")

    path.write_text("unique_id;ds;y;ETS;ETS lo 80\n007;2024-02-01;1.300;1.200,5;1.100\n")
    rows, _ = read_forecasts(path, Settings(), {"store": ["all"], "product": ["007"]})
    assert rows["units", "ETS", "ETS-lo-80"].rows() == [(1300, 1200.5, 1100)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("store,product,date,forecast\ns0,tea,2021-09-01,5", "is for an item of the sales"),
        ("store,product,date,forecast\ns0,000,2022-09-01,5", "months that have sold"),
        ("store,product,date,guess\ns0,000,2021-09-01,5", "no column holds forecasts"),
        ("store,product,date,forecast", "a header but no rows"),
        ("unique_id,ds,A\ns0_000,2021-09-06,5\ns0_000,2021-09-13,5", "Set the period to week"),
    ],
)
def test_forecasts_that_cannot_be_compared_are_refused(tmp_path, text, message):
    (tmp_path / "yours.csv").write_text(text + "\n")
    assert (
        message in backtest(tmp_path, SALES, "--against", tmp_path / "yours.csv", status=2).stderr
    )
    assert not (tmp_path / "w").exists()


@pytest.mark.parametrize(
    ("output", "message"),
    [("sales.csv", "would overwrite"), ("w/outputs/a.html", "published set"), ("a.pdf", "end it")],
)
def test_an_output_that_would_do_harm_is_refused(tmp_path, output, message):
    assert message in backtest(tmp_path, SALES, "--output", tmp_path / output, status=2).stderr


@pytest.mark.parametrize(
    ("months", "count", "lengths", "horizon"),
    [
        (120, None, [72, 84, 96, 108], 12),
        (36, None, [12, 24], 12),
        (36, 4, [12, 16, 20, 24], 12),
        (6, None, [2, 4], 2),
        (3, None, [2], 1),
    ],
)
def test_origins_suit_the_length_of_the_history(months, count, lengths, horizon):
    dates = [MONTHS.date_of(date(2010, 1, 1), later) for later in range(months)]
    chosen = rolling(Sales(pl.LazyFrame(), Layout.of([], {}), MONTHS, dates), count, None)
    assert (chosen.lengths, chosen.horizon) == (lengths, horizon)

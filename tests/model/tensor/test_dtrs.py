import json
import subprocess
import sys
import zipfile
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy.stats import norm

from dtrs_model import DTRS, CollapseWarning, Columns, ConvergenceWarning, InputError, Spline
from dtrs_model.solver import shards
from dtrs_model.tensor.training import Training
from tests.support.dense import Dense
from tests.support.sales import tensor_rows

COLUMNS = Columns({"user": "region", "item": "kind"}, time="t", time_group="season", target="y")
ROWS = tensor_rows()
PAST, FUTURE = ROWS.filter(pl.col("t") < 0.85), ROWS.filter(pl.col("t") >= 0.85)


def fit(rows=PAST, columns=COLUMNS, **options):
    return DTRS(**{"rank": 2, "penalty": 1.0} | options).fit(rows, columns)


def error(predicted):
    return ((predicted["forecast"] - predicted["truth"]) ** 2).mean() ** 0.5


@pytest.fixture(scope="module")
def model():
    return fit()


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
def test_it_forecasts_its_own_equation_to_within_the_noise(correlation):
    model = fit(correlation=correlation)
    assert model.converged
    assert np.all(np.diff(model.objective_history) <= 0)
    assert error(model.predict(FUTURE)) < 0.3


@pytest.mark.parametrize("basis", ["truncated", "bspline"])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_every_spline_fits_irregular_times(basis, degree):
    rows = tensor_rows(times=np.sort(np.random.default_rng(1).random(16)))
    model = fit(rows, spline=Spline(basis, degree, placement="quantile"), correlation="ar1")
    assert error(model.predict(rows)) < 0.15


@pytest.mark.parametrize(
    ("kind", "errors", "rho"), [("ar1", {"rho": 0.7}, 0.7), ("exchangeable", {"shared": 0.5}, 0.5)]
)
def test_the_working_covariance_is_estimated(kind, errors, rho):
    found = fit(tensor_rows(**errors), correlation=kind).working_covariance
    assert found.rho == pytest.approx(rho, abs=0.08)
    assert found.variance == pytest.approx(0.09, rel=0.2)


def test_intervals_follow_equations_10_and_11():
    rows = PAST.filter(pl.col("user") < 6, pl.col("item") < 5)
    fitted = fit(rows, correlation="ar1")
    problem, solution = (
        Training.encode(rows.lazy(), COLUMNS, Spline(), None).problem,
        fitted.fitted.solution,
    )
    dense = Dense(problem, solution.covariance)
    design = np.hstack([dense.design(solution.terms, which, 2)[0] for which in (0, 1)])
    mean, sandwich = dense.predict(solution.terms), dense.sandwich(solution.terms, 1.0)
    variance = np.diag(design @ sandwich @ design.T) + np.mean((problem.cells.target - mean) ** 2)
    as_solved = pl.DataFrame({"y": problem.cells.target}).join(rows, "y", maintain_order="left")
    found = fitted.predict(as_solved, [87.5])
    np.testing.assert_allclose(
        found["upper_87.5"], mean + norm.ppf(0.9375) * variance**0.5, atol=1e-6
    )
    np.testing.assert_allclose(found["lower_87.5"] + found["upper_87.5"], 2 * mean, atol=1e-9)


def test_intervals_cover_held_out_rows():
    held = np.arange(len(ROWS)) % 4 == 0
    rows = fit(ROWS.filter(~held)).predict(ROWS.filter(held), [50, 95])
    assert rows["y"].is_between(rows["lower_50"], rows["upper_50"]).mean() == pytest.approx(
        0.5, abs=0.04
    )
    assert rows["y"].is_between(rows["lower_95"], rows["upper_95"]).mean() == pytest.approx(
        0.95, abs=0.02
    )


def test_components_descend_by_the_first_row_of_the_first_mode():
    first_row = fit(rank=4, penalty=0.1).fitted.solution.terms[0].factors[0][0]
    assert np.all(np.diff(first_row) < 0)


@pytest.mark.parametrize("mode", ["user", "item"])
def test_a_new_member_gets_its_subgroups_forecast(model, mode):
    rows = model.predict(FUTURE.with_columns(pl.col(mode) + 1000))
    t = rows["t"].to_numpy()
    subgroup = np.where(rows["season"], 2 + t, 1 - t) * (1 + rows["region"]) * (1 + rows["kind"])
    assert rows["cold_start"].all()
    assert not rows["unseen_group"].any()
    assert np.abs(rows["forecast"] - subgroup).mean() < 0.5


def test_an_unseen_subgroup_gets_the_mean_of_its_mode_and_a_flag(model):
    rows = pl.DataFrame({"user": 1, "item": 99, "kind": [0, 1, 7, None], "t": 0.9, "season": 1})
    found = model.predict(rows)
    assert found["unseen_group"].to_list() == [False, False, True, True]
    assert (
        found["forecast"][2] == found["forecast"][3] == pytest.approx(found["forecast"][:2].mean())
    )


def test_an_unseen_time_subgroup_gets_the_mean_trend_and_a_flag(model):
    found = model.predict(pl.DataFrame({"user": 1, "item": 1, "t": 0.9, "season": [0, 1, 2]}))
    assert found.select("cold_start", "unseen_group").row(2) == (False, True)
    assert found["forecast"][2] == pytest.approx(found["forecast"][:2].mean())


def test_a_mode_with_one_member_changes_nothing(model):
    columns = Columns({**COLUMNS.modes, "site": None}, "t", "season", "y")
    wider = fit(PAST.with_columns(site=1), columns).predict(FUTURE.with_columns(site=1))
    assert_frame_equal(wider.drop("site"), model.predict(FUTURE))


def test_dates_fit_like_the_numbers_they_stand_for(model):
    days = {t: date(2024, 1, 1) + timedelta(round(t * 105)) for t in ROWS["t"].unique()}
    past, future = (r.with_columns(pl.col("t").replace_strict(days)) for r in (PAST, FUTURE))
    found = fit(past.to_pandas()).predict(future)
    np.testing.assert_allclose(found["forecast"], model.predict(FUTURE)["forecast"], atol=1e-5)


def test_pandas_comes_back_as_pandas_in_the_callers_order(model):
    shuffled = FUTURE.to_pandas().sample(frac=1, random_state=0).astype({"user": "category"})
    found = model.predict(shuffled, [95])
    pd.testing.assert_frame_equal(found[shuffled.columns], shuffled)
    np.testing.assert_allclose(
        found.sort_index()["upper_95"], model.predict(FUTURE, [95])["upper_95"]
    )


def test_neither_threads_nor_row_order_change_a_bit(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_ROWS", 3000)
    one = fit(n_jobs=1, correlation="ar1").predict(FUTURE, [95])
    two = fit(PAST.reverse(), n_jobs=2, correlation="ar1").predict(FUTURE, [95])
    assert_frame_equal(one, two, check_exact=True)


def test_it_warns_when_it_does_not_converge():
    with pytest.warns(ConvergenceWarning, match="2 iterations"):
        assert not fit(max_iter=2, tol=0).converged


def test_it_warns_when_the_factors_collapse():
    with pytest.warns(CollapseWarning, match="Lower the penalty"):
        fit(penalty=1e5)


@pytest.mark.filterwarnings("ignore::dtrs_model.CollapseWarning")
@pytest.mark.parametrize("value", [0.0, 5.0])
@pytest.mark.parametrize("penalty", [0.0, 1.0])
def test_constant_sales_are_fitted(value, penalty):
    found = fit(PAST.with_columns(y=value), penalty=penalty).predict(PAST, [95])
    np.testing.assert_allclose(found.select("forecast", "upper_95"), value, atol=0.05)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (PAST.drop("kind"), r"lacks the column\(s\) \['kind'\]"),
        (PAST.clear(), "no rows"),
        (pl.concat([PAST, PAST.head(1)]), r"2 row\(s\) share their user, item, t"),
        (PAST.with_columns(y=float("nan")), "no finite y"),
        (PAST.with_columns(y=pl.lit("3")), "Convert it to numbers"),
        (PAST.with_columns(user=None), "have no user"),
        (PAST.with_columns(kind="season"), r"24 value\(s\) of item have more than one kind"),
        (PAST.with_columns(season="kind"), "of t have more than one season"),
        (PAST.to_dict(), "pandas or Polars"),
    ],
)
def test_bad_tables_are_explained(rows, message):
    with pytest.raises(InputError, match=message):
        fit(rows)


@pytest.mark.parametrize("levels", [[0.95], [100], [-80], ["95"]])
def test_levels_are_percentages(model, levels):
    with pytest.raises(InputError, match="percentages"):
        model.predict(FUTURE, levels)


def test_a_saved_model_gives_every_column_again(model, tmp_path):
    model.save(tmp_path / "model")
    rows = FUTURE.with_columns(pl.col("item") + 3)
    again = DTRS.load(tmp_path / "model").predict(rows, [80])
    assert_frame_equal(again, model.predict(rows, [80]), check_exact=True)
    names = zipfile.ZipFile(tmp_path / "model").namelist()
    assert {name.rsplit(".")[-1] for name in names} == {"json", "npy"}


def test_newer_and_damaged_files_are_refused(model, tmp_path):
    with zipfile.ZipFile(tmp_path / "newer", "w") as archive:
        archive.writestr("model.json", json.dumps({"format": 999}))
    with pytest.raises(InputError, match="Upgrade dtrs"):
        DTRS.load(tmp_path / "newer")
    model.save(tmp_path / "cut")
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:900])
    with pytest.raises(InputError, match="not a readable dtrs model"):
        DTRS.load(tmp_path / "cut")


@pytest.mark.slow
def test_the_library_imports_nothing_of_the_pipeline():
    code = "from dtrs_model import *; import sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"dagster", "great_expectations", "dtrs_pipeline"} & set(modules)

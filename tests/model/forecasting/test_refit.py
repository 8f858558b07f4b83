"""A fit that follows a test, and takes the test's model for one of its folds."""

from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster
from dtrs_model.auto import validation
from dtrs_model.datasets import synthetic_sales
from dtrs_model.forecasting import fitting
from dtrs_model.panel.sales import read_sales

LAST_SEEN = date(2024, 6, 1)


@pytest.mark.parametrize(("months", "folds"), [(36, 1), (38, 2)])
def test_a_refit_forecasts_as_a_fresh_fit_does_with_fewer_folds(monkeypatch, months, folds):
    # Beans come after the test's origin, but first in the order of the codes.
    table = synthetic_sales(months).remove(pl.col("date") <= LAST_SEEN, product="beans")
    tested = Forecaster(horizon=6).fit(table.filter(pl.col("date") <= LAST_SEEN)).fitted
    sales = read_sales(table, {})
    fresh = fitting.fit(sales, tested.settings, fitting.Resources(n_jobs=1), tested.tuning)

    calls, run_fold = [], validation._run_fold
    monkeypatch.setattr(validation, "_run_fold", lambda *given: calls.append(0) or run_fold(*given))
    refitted = fitting.refit(tested, sales, fitting.Resources(n_jobs=2))
    assert len(calls) == folds

    plan = fresh.usual_rows(1)
    found, expected = (each.predict(plan, [80], 1) for each in (refitted, fresh))
    assert found["forecast"].equals(expected["forecast"])
    assert_frame_equal(found, expected, rel_tol=0.02)

"""Updating a fitted forecaster with new months."""

from copy import copy
from datetime import date

import numpy as np
import polars as pl
import pytest

from dtrs_model import Forecaster, InputError, Search, score
from dtrs_model.forecasting import fitting as module
from tests.support.sales import monthly_sales

SEARCH = Search(ranks=(2,), penalties=(0.1,), correlations=("ar1",))
DATE = pl.col("date")
# From 2022 on there are a store and a product that sort before all others, and s1 sells double.
SALES = (
    monthly_sales(33)
    .with_columns(pl.col("store").replace("s3", "a"), pl.col("product").replace("005", "0"))
    .filter((DATE.dt.year() == 2022) | ((pl.col("store") != "a") & (pl.col("product") != "0")))
    .with_columns(pl.col("units") * (1 + ((pl.col("store") == "s1") & (DATE.dt.year() == 2022))))
)
EARLY, LATER = (SALES.filter(end > DATE) for end in (date(2022, 1, 1), date(2022, 7, 1)))
HIDDEN = SALES.filter(date(2022, 7, 1) <= DATE)


def wape(forecaster):
    return score(forecaster.predict(HIDDEN))["wape"][0]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_an_update_learns_the_new_months_about_as_well_as_a_fit(preset, tmp_path):
    old = Forecaster(preset, 3, search=SEARCH).fit(EARLY)
    old.save(tmp_path / "old.dtrs")
    updated = Forecaster.load(tmp_path / "old.dtrs").update(LATER)
    assert wape(updated) < 0.7 * wape(old)
    assert wape(updated) < 1.15 * wape(copy(old).fit(LATER, old.tuning))
    assert not updated.predict(HIDDEN)["cold_start"].any()
    assert updated.predict()["date"].min() == date(2022, 7, 1)
    assert updated.tuning.candidates == old.tuning.candidates
    assert np.all(np.diff(updated.objective_history) <= 1e-9)
    assert updated.objective_history


def test_members_from_before_the_window_keep_their_labels(monkeypatch):
    monkeypatch.setattr(module, "LARGE_MONTHS", 12)
    monkeypatch.setattr(module, "UPDATE_ROWS", 1)
    gone = (pl.col("product") == "001") & (DATE.dt.year() > 2020)
    updated = Forecaster(horizon=3).fit(EARLY.filter(~gone)).update(LATER.filter(~gone))
    rows = updated.predict(HIDDEN.filter(gone).drop("category"))
    assert rows["cold_start"].all()
    assert not rows["unseen_group"].any()


@pytest.mark.slow
def test_sales_that_do_not_continue_the_history_are_refused():
    forecaster = Forecaster(horizon=3).fit(LATER)
    with pytest.raises(InputError, match="has seen up to 2022-06"):
        forecaster.update(EARLY)
    with pytest.raises(InputError, match="was fitted to"):
        forecaster.update(LATER.drop("market"))

"""What DTRS, BPTF and REM all promise."""

from datetime import date
from functools import cache, partial

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import BPTF, DTRS, REM, Columns, InputError
from tests.support.sales import tensor_rows

COLUMNS = Columns({"user": "region", "item": "kind"}, "t", "season", "y")
MAKERS = {
    "DTRS": partial(DTRS, penalty=1.0),
    "calibrated DTRS": partial(DTRS, penalty=1.0, intervals="calibrated"),
    "BPTF": partial(BPTF, draws=20),
    "REM": partial(REM, penalty=1.0),
}
ROWS = tensor_rows().sample(fraction=1, shuffle=True, seed=0)
TRAIN, HIDDEN = ROWS[1000:], ROWS[:1000]

pytestmark = pytest.mark.parametrize("name", MAKERS)


@cache
def fitted(name):
    return MAKERS[name](rank=3, n_jobs=1).fit(TRAIN, COLUMNS)


def test_hidden_rows_are_recovered_within_nested_intervals(name):
    rows = fitted(name).predict(HIDDEN, levels=[95, 50])
    assert_frame_equal(rows[HIDDEN.columns], HIDDEN)
    assert (rows["forecast"] - rows["truth"]).std() < 0.1 < HIDDEN["truth"].std() / 20
    assert (np.diff(rows["lower_95", "lower_50", "forecast", "upper_50", "upper_95"]) > 0).all()
    assert rows.select(pl.col("y").is_between("lower_95", "upper_95").mean()).item() > 0.9


def test_pandas_comes_back_with_its_index(name):
    table = HIDDEN.to_pandas().set_axis(range(2000, 0, -2))
    rows = MAKERS[name](rank=3).fit(TRAIN.to_pandas(), COLUMNS).predict(table)
    assert rows.index.equals(table.index)
    assert np.array_equal(rows["forecast"], fitted(name).predict(HIDDEN)["forecast"])


def test_only_the_seed_changes_a_fit(name):
    def forecasts(rows, **options):
        return MAKERS[name](rank=3, **options).fit(rows, COLUMNS).predict(HIDDEN)["forecast"]

    usual = fitted(name).predict(HIDDEN)["forecast"]
    assert forecasts(TRAIN.reverse().lazy(), n_jobs=2).equals(usual)
    assert not forecasts(TRAIN, seed=1).equals(usual)


def test_new_members_subgroups_and_times_are_forecast_and_flagged(name):
    plan = pl.DataFrame(
        {"user": 0, "item": [0, 99, 98, 0], "kind": [0, 0, 7, 0], "t": 1.2, "season": [0, 0, 0, 5]}
    )
    rows = fitted(name).predict(plan, levels=[80])
    assert rows["upper_80"].is_finite().all()
    assert rows["cold_start"].to_list() == [False, True, True, False]
    assert rows["unseen_group"].to_list() == [False, False, True, True]
    assert fitted(name).predict(plan.clear(), levels=[80]).columns == rows.columns


def test_dates_serve_as_times_and_a_lone_mode_will_do(name):
    days = [date(2024, month, 1) for month in range(1, 13)]
    rows = pl.DataFrame({"shop": [*"a" * 12, *"b" * 12], "day": days * 2})
    rows = rows.with_columns(sold=np.repeat([10.0, 30.0], 12) + np.tile([0.3, -0.3], 12))
    model = MAKERS[name](rank=1).fit(rows, Columns({"shop": None}, "day", target="sold"))
    by_shop = model.predict(rows)["forecast"].to_numpy().reshape(2, 12)
    assert by_shop.mean(axis=1) == pytest.approx([10, 30], abs=1)


def test_tuning_picks_the_least_error_on_the_last_times_alone(name):
    model = MAKERS[name]()
    trials = model.tune(TRAIN, COLUMNS, held_out=2, ranks=[1, 3], penalties=iter([1.0]))
    assert trials["rank"].to_list() == [1, 3]
    assert trials.filter("chosen")["rmse"].item() == trials["rmse"].min()
    assert trials.get_column("penalty", default=pl.Series([1, 1])).to_list() == [1, 1]
    assert model.settings.rank == trials.filter("chosen")["rank"].item()

    late = pl.col("t") > 0.9
    again = MAKERS[name](rank=1).fit(TRAIN.filter(~late), COLUMNS).predict(TRAIN.filter(late))
    error = ((again["forecast"] - again["y"]) ** 2).mean() ** 0.5
    assert trials["rmse"][0] == pytest.approx(error, rel=0.02)


def test_bad_use_is_explained(name):
    with pytest.raises(InputError, match="not fitted yet"):
        MAKERS[name]().predict(HIDDEN)
    with pytest.raises(InputError, match="rank is 0"):
        MAKERS[name](rank=0)
    with pytest.raises(InputError, match=r"lacks the column.*'y'"):
        MAKERS[name]().fit(TRAIN.drop("y"), COLUMNS)
    with pytest.raises(InputError, match=r"2 row.* share their user, item, t"):
        MAKERS[name]().fit(pl.concat([TRAIN, TRAIN[:1]]), COLUMNS)
    with pytest.raises(InputError, match="16 of 16 training time"):
        MAKERS[name]().tune(TRAIN, COLUMNS, held_out=16)

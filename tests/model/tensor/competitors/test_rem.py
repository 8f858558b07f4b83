import numpy as np
import polars as pl
import pytest

from dtrs_model import REM, Columns, ConvergenceWarning
from tests.support.sales import tensor_rows

COLUMNS = Columns({"user": "region", "item": "kind"}, "t", "season", "y")


def indices(fitted, rows):
    members = [mode.encode(rows)[0] for mode in fitted.modes]
    return [*members, np.searchsorted(fitted.times, rows["t"])]


def test_the_fit_descends_to_a_stationary_point_of_its_objective():
    rows, penalty = tensor_rows(), 3.0
    model = REM(rank=2, penalty=penalty, tol=1e-12, max_iter=5000).fit(rows, COLUMNS)
    layers, at = model.fitted.nested, indices(model.fitted, rows)
    picked = [e.p[i] + e.q[e.group_of[i]] for e, i in zip(layers, at, strict=True)]
    errors = rows["y"].to_numpy() - np.prod(picked, axis=0).sum(axis=1)
    norms = sum((each.p**2).sum() + (each.q**2).sum() for each in layers)
    assert model.objective_history[-1] == pytest.approx(errors @ errors + penalty * norms)
    assert (np.diff(model.objective_history) <= 1e-8).all()
    for mode, (layer, index) in enumerate(zip(layers, at, strict=True)):
        row_scores = errors[:, None] * np.prod(picked[:mode] + picked[mode + 1 :], axis=0)
        for block, place in ((layer.p, index), (layer.q, layer.group_of[index])):
            score = -penalty * block
            np.add.at(score, place, row_scores)
            assert np.abs(score).max() < 0.02


def test_new_items_and_future_times_take_their_subgroups_factors():
    model = REM(rank=2, penalty=1.0).fit(tensor_rows(), COLUMNS)
    users, items, times = model.fitted.nested
    plan = pl.DataFrame({"user": 0, "item": 99, "kind": 1, "t": [2.0, 3, 2], "season": [0, 0, 1]})
    expected = times.q[[0, 0, 1]] @ (users.factors[0] * items.q[1])
    assert model.predict(plan)["forecast"].to_numpy() == pytest.approx(expected)


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning, match="REM did not converge in 1 "):
        REM(max_iter=1, tol=0).fit(tensor_rows(), COLUMNS)

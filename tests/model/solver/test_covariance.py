import numpy as np
import pytest

from dtrs_model.solver.cells import sort_into_cells
from dtrs_model.solver.covariance import ResidualSums, clock_ticks, estimate_covariance


@pytest.mark.parametrize(
    ("kind", "rho"), [("independence", 0), ("exchangeable", 0.4), ("ar1", 0.85), ("ar1", -0.4)]
)
def test_moments_recover_the_covariance_through_gaps(kind, rho):
    random, ticks = np.random.default_rng(0), np.arange(20)
    gaps = np.abs(ticks[:, None] - ticks)
    correlation = rho**gaps if kind == "ar1" else np.where(gaps, rho, 1)
    errors = random.multivariate_normal(np.zeros(20), 4 * correlation, 6000)
    cell, period = np.nonzero(random.random(errors.shape) < 0.3)
    cells = sort_into_cells([cell], period, errors[cell, period])
    found = estimate_covariance(
        ResidualSums.of(cells.starts, cells.period, cells.target, 20), kind, 0
    )
    assert found.variance == pytest.approx(4, rel=0.05)
    assert found.rho == pytest.approx(rho, abs=0.03)


def test_a_month_that_nobody_observed_widens_the_gap():
    months = np.array(["2020-01", "2020-02", "2020-03", "2020-06", "2020-07"], "datetime64[D]")
    assert clock_ticks(months.astype(float)).tolist() == [0, 1, 2, 5, 6]


def test_times_off_any_grid_count_one_step_each():
    assert clock_ticks(np.array([0, 0.01, 0.3, 0.45, 0.9])).tolist() == [0, 1, 2, 3, 4]


def test_cells_keep_their_rows_when_neighbours_are_ordered_by_length(monkeypatch):
    monkeypatch.setattr("dtrs_model.solver.cells.NEIGHBOURS", 7)
    random = np.random.default_rng(0)
    rows = random.permutation(np.argwhere(random.random((9, 5, 12)) < 0.4))
    cells = sort_into_cells(list(rows.T[:2]), rows[:, 2], rows @ [1e4, 1e2, 1])
    lengths = np.diff(cells.starts)
    found = np.column_stack([cells.members.repeat(lengths, axis=0), cells.period]) @ [1e4, 1e2, 1]
    assert found.tolist() == cells.target.tolist()
    assert sorted(found) == sorted(rows @ [1e4, 1e2, 1])
    assert all(
        (np.diff(periods) > 0).all() for periods in np.split(cells.period, cells.starts[1:-1])
    )
    assert all((np.diff(lengths[n : n + 7]) >= 0).all() for n in range(0, len(cells), 7))


def test_cells_sort_even_when_the_grid_outgrows_an_integer():
    members = [np.array([2**30, 0, 2**30])] * 3
    cells = sort_into_cells(members, np.array([1, 0, 0]), np.array([1.0, 2, 3]))
    assert (cells.starts.tolist(), cells.target.tolist()) == ([0, 1, 3], [2, 3, 1])

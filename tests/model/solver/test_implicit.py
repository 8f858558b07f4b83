"""The implicit fit against its objective, written out over every cell of a small tensor."""

import numpy as np
import pytest

from dtrs_model.solver import implicit
from dtrs_model.solver.fit import SolverSettings
from dtrs_model.solver.implicit import Events, member_ridges, solve_implicit

SIZES = (9, 3, 7)
PERIODS = 5
PENALTY = 2.0


def events():
    random = np.random.default_rng(0)
    return Events(
        members=tuple(random.integers(size, size=120) for size in SIZES),
        period=random.integers(PERIODS, size=120),
        weight=random.integers(1, 9, 120) / 4,
        groups=tuple(np.arange(size) % 2 for size in SIZES),
        period_weight=0.8 ** np.arange(PERIODS),
        basis=3 * random.random((PERIODS, 2)),
    )


def dense_objective(data, users, contexts, items, alpha):
    """The subgroups' factors and the context's coefficients take their best values."""
    time_weight = data.period_weight / data.period_weight.sum()
    trends = 1 + (data.basis - time_weight @ data.basis) @ alpha
    fit = np.einsum("uj,cj,ij,tj->ucit", users, contexts, items, trends)
    value = data.weight @ (1 - fit[*data.members, data.period]) ** 2
    value += np.sum(fit**2 * time_weight) / SIZES[1]

    ridges = member_ridges(data, PENALTY)
    for mode, factors in ((0, users), (2, items)):
        ridge = ridges[mode]
        prior = implicit.SUBGROUP_PRIOR * ridge.mean()
        for group in (0, 1):
            chosen = data.groups[mode] == group
            centre = ridge[chosen] @ factors[chosen] / (ridge[chosen].sum() + prior)
            value += ridge[chosen] @ ((factors[chosen] - centre) ** 2).sum(axis=1)
            value += prior * centre @ centre
    usual = np.mean([ridge.mean() for ridge in ridges.values()])
    basis = np.hstack([np.eye(SIZES[1]), np.eye(2)[data.groups[1]]])
    coefficients = np.linalg.pinv(basis - basis.mean(axis=0), 1e-9) @ (contexts - 1)
    return value + usual * (np.sum(coefficients**2) + implicit.TREND_RIDGE * np.sum(alpha**2))


@pytest.mark.slow
@pytest.mark.parametrize("rank", [2, 17])
def test_the_fit_is_a_minimum_of_the_dense_objective(rank):
    data = events()
    solution = solve_implicit(data, SolverSettings(rank, PENALTY, max_iter=600, tol=1e-10))
    blocks = [block.astype(float) for block in (*solution.factors, solution.coefficients)]
    least = dense_objective(data, *blocks)
    assert solution.history[-1] == pytest.approx(least, rel=1e-4)
    assert np.all(np.diff(solution.history) <= 0)
    assert solution.factors[1].mean(axis=0) == pytest.approx(1)

    random = np.random.default_rng(1)
    for number, block in enumerate(blocks):
        step = 1e-4 * random.normal(size=block.shape)
        if number == 1:
            step -= step.mean(axis=0)
        up, down = (
            dense_objective(data, *blocks[:number], block + sign * step, *blocks[number + 1 :])
            for sign in (1, -1)
        )
        assert abs(up - down) / 2e-4 < 0.02


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setattr(implicit, "TASK_EVENTS", 16)
    one, three = (solve_implicit(events(), SolverSettings(2, max_iter=3), n) for n in (1, 3))
    assert one.history == three.history
    assert all(map(np.array_equal, one.factors, three.factors))

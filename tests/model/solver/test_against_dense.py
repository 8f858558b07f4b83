import numpy as np
import pytest

from dtrs_model.solver import exchangeable, quasi_newton, shards
from dtrs_model.solver.covariance import WorkingCovariance
from dtrs_model.solver.mbi import descend
from dtrs_model.solver.objective import Objective
from dtrs_model.solver.sandwich import sandwich_covariance
from tests.support.dense import Dense, random_problem, with_block

PENALTY = 0.7
COVARIANCES = {
    "independence": WorkingCovariance("independence", 1.7),
    "exchangeable": WorkingCovariance("exchangeable", 0.6, 0.4),
    "ar1": WorkingCovariance("ar1", 2.0, 0.8),
    "negative ar1": WorkingCovariance("ar1", 0.5, -0.5),
}
every_covariance = pytest.mark.parametrize("covariance", COVARIANCES.values(), ids=COVARIANCES)
every_order = pytest.mark.parametrize("modes", [1, 2, 3, 4])


@pytest.fixture(autouse=True)
def many_small_shards(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_ROWS", 60)
    monkeypatch.setattr(shards, "CHUNK_CELLS", 3)


def assert_blocks_match(problem, terms, covariance):
    dense, objective = Dense(problem, covariance), Objective(problem, covariance)
    before = dense.objective(terms, PENALTY)
    for which, term in enumerate(terms):
        equations = objective.normal_equations(terms, which)
        assert equations.loss == pytest.approx(dense.objective(terms, 0))
        for block, current in enumerate(term.blocks):
            candidate = equations.solve(block, PENALTY)
            expected = dense.minimiser(terms, which, block, PENALTY)
            np.testing.assert_allclose(current + candidate.step, expected, atol=1e-6)
            after = dense.objective(with_block(terms, which, block, expected), PENALTY)
            assert candidate.gain == pytest.approx(before - after)
            alone = objective.normal_equations(terms, which, block).solve(block, PENALTY)
            np.testing.assert_allclose(alone.step, candidate.step)


@every_order
@every_covariance
def test_each_block_update_and_its_gain(modes, covariance):
    assert_blocks_match(*random_problem(modes), covariance)


@pytest.mark.parametrize("rank", [1, 7, 8, 17])
@every_covariance
def test_ranks_on_either_side_of_a_vector_width(rank, covariance):
    assert_blocks_match(*random_problem(3, rank=rank), covariance)


@pytest.mark.parametrize("rank", [1, 2])
def test_exchangeable_errors_with_more_splines_than_a_vector_and_cells_than_a_tile(
    monkeypatch, rank
):
    monkeypatch.setattr(shards, "SHARD_ROWS", 10**6)
    problem, terms = random_problem(4, rank=rank, knots=np.linspace(0.05, 0.8, 15))
    assert len(problem.cells) > exchangeable.TILE
    assert_blocks_match(problem, terms, COVARIANCES["exchangeable"])


@every_covariance
def test_the_scores_of_all_blocks_in_one_pass(covariance):
    problem, terms = random_problem(3, rank=17)
    dense = Dense(problem, covariance)
    objective, errors = Objective(problem, covariance), problem.cells.target - dense.predict(terms)
    loss, scores = objective.scores(terms)
    assert loss == pytest.approx(dense.objective(terms, 0))
    for (which, block), found in zip(np.ndindex(2, 4), scores, strict=True):
        expected = dense.design(terms, which, block)[0].T @ dense.precision @ errors
        np.testing.assert_allclose(objective.precision * found.ravel(), expected, atol=1e-6)


def test_lbfgs_ends_where_no_block_has_anything_to_gain(monkeypatch):
    monkeypatch.setattr(quasi_newton, "STOPPING_GAIN", 1e-9)
    monkeypatch.setattr(quasi_newton, "MAX_RUNS", 200)
    problem, terms = random_problem(3)
    terms, loss = quasi_newton.lbfgs(Objective(problem, WorkingCovariance()), terms, 0.05)
    dense = Dense(problem, WorkingCovariance("independence", loss / problem.cells.rows))
    assert dense.objective(terms, 0) == pytest.approx(problem.cells.rows)
    for which, block in np.ndindex(2, 4):
        best = with_block(terms, which, block, dense.minimiser(terms, which, block, 0.05))
        assert dense.objective(best, 0.05) == pytest.approx(dense.objective(terms, 0.05), rel=1e-5)


@pytest.mark.parametrize("name", ["independence", "exchangeable"])
def test_row_weights(name):
    assert_blocks_match(*random_problem(3, weighted=True), COVARIANCES[name])


@every_order
@every_covariance
def test_sandwich_covariance(modes, covariance):
    problem, terms = random_problem(modes)
    found = sandwich_covariance(Objective(problem, covariance), terms, PENALTY)
    expected = Dense(problem, covariance).sandwich(terms, PENALTY)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


@every_order
@every_covariance
def test_the_objective_never_rises_and_its_history_is_true(modes, covariance):
    problem, terms = random_problem(modes)
    dense, objective = Dense(problem, covariance), Objective(problem, covariance)
    whole, measured = descend(objective, terms, 0.05, 20, 0), [dense.objective(terms, 0.05)]
    for _ in range(20):
        terms = descend(objective, terms, 0.05, 1, 0).point
        measured.append(dense.objective(terms, 0.05))
    assert np.all(np.diff(measured) <= 1e-9)
    np.testing.assert_allclose(whole.history, measured, rtol=1e-7)


@every_covariance
def test_an_iteration_takes_the_best_block_of_each_term(covariance):
    problem, start = random_problem(3)
    dense, terms = Dense(problem, covariance), start
    for which in (0, 1):
        steps = [dense.minimiser(terms, which, block, PENALTY) for block in range(4)]
        tries = [with_block(terms, which, block, step) for block, step in enumerate(steps)]
        terms = min(tries, key=lambda point: dense.objective(point, PENALTY))
    found = descend(Objective(problem, covariance), start, PENALTY, 1, 0).point
    np.testing.assert_allclose(dense.predict(found), dense.predict(terms), atol=1e-6)


def test_at_the_stop_no_block_improves_by_the_tolerance():
    problem, terms = random_problem(3)
    dense = Dense(problem, COVARIANCES["ar1"])
    descent = descend(Objective(problem, COVARIANCES["ar1"]), terms, 0.05, 5000, 1e-5)
    assert descent.converged
    for which, block in np.ndindex(2, 4):
        best = dense.minimiser(descent.point, which, block, 0.05)
        after = dense.objective(with_block(descent.point, which, block, best), 0.05)
        assert 1 - after / descent.history[-1] < 2e-5


@every_covariance
def test_threads_change_no_bit(covariance):
    problem, terms = random_problem(3)
    objectives = [Objective(problem, covariance, n_jobs) for n_jobs in (1, 2, 3)]
    assert len(objectives[0].shards) == 4
    assert len({descend(each, terms, 0.1, 5, 0).history for each in objectives}) == 1


@every_covariance
def test_extrapolation_never_raises_the_objective_and_saves_iterations(covariance):
    problem, terms = random_problem(3)
    objective = Objective(problem, covariance)
    plain, extrapolated = (
        descend(objective, terms, 0.05, 5000, 1e-6, flag) for flag in (False, True)
    )
    assert np.all(np.diff(extrapolated.history) <= 1e-9)
    assert extrapolated.history[-1] == pytest.approx(
        Dense(problem, covariance).objective(extrapolated.point, 0.05)
    )
    assert extrapolated.converged
    assert len(extrapolated.history) < len(plain.history)

import numpy as np
import pytest

from dtrs_model.solver.ridge import inverses, ridge_steps


@pytest.mark.parametrize(("members", "rank"), [(1, 1), (16, 3), (37, 20)])
def test_each_member_gets_its_own_dense_solution(members, rank):
    random = np.random.default_rng(0)
    designs = random.normal(size=(members, rank + 2, rank))
    designs[0] = 0  # A member without rows.
    grams = designs.swapaxes(1, 2) @ designs
    scores, factors = random.normal(size=(2, members, rank))
    penalised = scores - 0.3 * factors
    expected = np.linalg.solve(grams + 0.3 * np.eye(rank), penalised[..., None])[..., 0]
    i, j = np.tril_indices(rank)
    steps, gain = ridge_steps(grams[:, i, j], scores, factors, 0.3)
    np.testing.assert_allclose(steps, expected, rtol=1e-7, atol=1e-9)
    assert gain == pytest.approx(np.vdot(expected, penalised))


@pytest.mark.parametrize(("count", "size"), [(1, 1), (35, 14)])
def test_inverses_undo_matrices_of_very_different_scales(count, size):
    designs = np.random.default_rng(0).normal(size=(count, 2 * size, size))
    designs *= np.logspace(-2, 3, size)
    matrices = designs.swapaxes(1, 2) @ designs
    np.testing.assert_allclose(inverses(matrices), np.linalg.inv(matrices), rtol=1e-6)

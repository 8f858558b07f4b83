import numpy as np
import pytest

from dtrs_model import InputError, Spline

TIMES = np.linspace(0, 0.8, 41)


@pytest.mark.parametrize(
    ("cells", "degree", "knots"), [(4**7, 2, 4), (4**7 - 1, 2, 3), (1000, 1, 3), (10**6, 3, 4)]
)
def test_the_knot_rule_counts_cells(cells, degree, knots):
    assert len(Spline(degree=degree).place_knots(TIMES, np.ones(41), cells)) == knots


def test_knots_are_equally_spaced_or_at_quantiles_of_rows():
    rows = np.where(TIMES > 0.59, 1000.0, 1)
    np.testing.assert_allclose(Spline(knots=3).place_knots(TIMES, rows, 1), [0.2, 0.4, 0.6])
    np.testing.assert_allclose(
        Spline(knots=1, placement="quantile").place_knots(TIMES, rows, 1), [0.7]
    )


def test_truncated_powers():
    basis = Spline().evaluate(np.array([0.25, 0.75]), np.array([0.5]))
    np.testing.assert_allclose(basis, [[1, 0.25, 0.0625, 0], [1, 0.75, 0.5625, 0.0625]])


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_both_bases_span_the_same_curves_also_past_the_end(degree):
    times, knots = np.linspace(0, 1.3, 50), np.array([0.2, 0.5, 0.6])
    powers, splines = (Spline(b, degree).evaluate(times, knots) for b in ("truncated", "bspline"))
    assert np.linalg.matrix_rank(splines) == splines.shape[1] == powers.shape[1] == degree + 4
    np.testing.assert_allclose(splines @ np.linalg.lstsq(splines, powers)[0], powers, atol=1e-9)


def test_an_unknown_degree_is_refused():
    with pytest.raises(InputError, match="degree is 4"):
        Spline(degree=4)

import numpy as np
import pytest

from dtrs_model.auto.intervals import ForecastErrors, bounds, calibrate
from dtrs_model.auto.model import NEW_PRODUCT, WARM
from dtrs_model.auto.settings.validation import IntervalSettings


def past_errors(seed, count=40_000):
    """Errors that grow with volume and months ahead, and are far larger for new products."""
    random = np.random.default_rng(seed)
    forecast, ahead = random.lognormal(3, 1.5, count), random.integers(1, 13, count)
    kind = np.where(random.random(count) < 0.2, NEW_PRODUCT, WARM)
    spread = np.where(kind == WARM, 0.1 * np.sqrt(ahead), 1.0)
    units = random.poisson(forecast * random.lognormal(-(spread**2) / 2, spread)).astype(float)
    return ForecastErrors(forecast, ahead, np.full(count, 0.2), kind, units)


@pytest.mark.parametrize("level", [50, 80, 95])
def test_fresh_rows_are_covered_at_every_horizon_volume_and_kind(level):
    rows = past_errors(1)
    lower, upper = bounds(calibrate(past_errors(0), IntervalSettings()), rows, level)
    inside, warm = (lower <= rows.units) & (rows.units <= upper), rows.kind == WARM
    parts = (rows.ahead <= 2, rows.ahead >= 11, rows.forecast < 5, rows.forecast > 50)
    assert level / 100 < inside[~warm].mean() < level / 100 + 0.13
    for part in (warm & each for each in parts):
        assert inside[part].mean() == pytest.approx(level / 100, abs=0.07 if level < 95 else 0.03)


@pytest.mark.parametrize("count", [1, 3, 50, 5000])
def test_intervals_are_nested_around_the_forecast_from_any_sample(count):
    rows = past_errors(1, 500)
    calibrations = calibrate(past_errors(0, count), IntervalSettings())
    bands = [bounds(calibrations, rows, level) for level in (1, 50, 95, 99.99)]
    ladder = [
        0 * rows.forecast,
        *(b[0] for b in bands[::-1]),
        rows.forecast,
        *(b[1] for b in bands),
    ]
    assert np.all(np.diff(ladder, axis=0) >= 0)
    assert np.isfinite(ladder).all()

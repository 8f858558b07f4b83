"""The constants of the rows' weights and the static effects."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Weighting:
    """How much a row counts in most fits: `weights.py`."""

    # A row counts by its expected rate to this power. At 1, as for Poisson sales, best-sellers
    # would decide alone. At 0, the noise of slow sellers would.
    volume_power: float = 0.6
    # Its weight halves in this time. So effects can change, but a row from a year ago, in the same
    # season, still counts for over half.
    half_life_months: float = 18


@dataclass(frozen=True)
class EffectSettings:
    """The static effects: `parts/effects.py`, `parts/baseline.py` and `parts/promotions.py`."""

    # Sweeps of backfitting: first to find the sizes, then to shrink them. Each is a pass over all
    # rows for each grouping, and the dynamic effects make up for what they leave unconverged.
    rough_sweeps: int = 2
    fine_sweeps: int = 3
    # A rough sweep adds this many average rows at a ratio of 1: just enough to keep a group that
    # never sold above zero.
    rough_prior_rows: float = 0.3
    # The same for the passing effect of a category's period, which may rest on a single row.
    period_prior_rows: float = 3
    # In estimating variances, a group's ratio counts as at least this. One that sold next to
    # nothing would otherwise decide them.
    lowest_ratio: float = 0.05
    # With fewer promotions, a product's response says no more than its effect with each.
    least_promotions: int = 3

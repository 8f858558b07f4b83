"""The constants of the rows' weights, the static effects, and the seasons of single series."""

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


@dataclass(frozen=True)
class SeriesSeasonSettings:
    """Seasons that clearly differ from their category's: `parts/series_seasons.py`."""

    # The years that are compared. Older ones say little about the present season.
    years: int = 5
    # Some month or week must be off by this many standard errors. The bar is high, since every
    # month of every series is tested.
    clear_errors: float = 5.0
    # It must also be off by this much on the log scale. Dynamic effects learn what is smaller.
    least_effect: float = 0.4
    # And by this share of its mean in every year, so that one odd year makes no season.
    least_yearly_share: float = 0.5
    # A series needs this many values beyond its first year, or its noise is unknown.
    least_repeats: int = 8
    # Noise counts as at least 1%, so that sales without any do not make every effect clear.
    least_variance: float = 1e-4
    # Where more than this share of the series differ, and more than `few_series`, the dynamic
    # effects expect them to, and learn their seasons better.
    most_share: float = 0.3
    few_series: int = 30
    # The share of a series' months or weeks that have an effect is found by EM, in `iterations`
    # rounds from `first_share`. It adds one more of them, with the chance `prior_share`.
    iterations: int = 10
    first_share: float = 0.2
    prior_share: float = 0.1

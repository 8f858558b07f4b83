"""The constants of the dynamic effects: `parts/dynamic_fits.py` and `state_space/`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Variant:
    """Dynamics beside the estimated ones, for series that differ from most.

    Attributes:
        drift: Added to the log variances of the level and the trend.
        season: Added to those of the season.
        log_odds: Its prior log odds against the estimated dynamics.
    """

    drift: float = 0.0
    season: float = 0.0
    log_odds: float = -1.5


@dataclass(frozen=True)
class LikelihoodSettings:
    """How the variances of the structural model are estimated."""

    # Series differ in scale. Each one's borrows this many points from the pooled scale, so that a
    # short series is not taken to be quiet by chance.
    scale_prior_points: float = 6.0
    # The prior standard deviation of each log variance. It is wide: a factor of 7 either way.
    variance_sd: float = 2.0
    # Those of the logits of fading are narrower, so that the AR(1) term cannot turn into a second
    # level, the season into noise, nor a spell of growth into one without end.
    ar_sd: float = 0.7
    season_sd: float = 1.0
    slope_sd: float = 1.0
    # However little noise series have, the prior gives their yearly growth and their season at
    # least these standard deviations. Noise counts as at least `least_noise`.
    yearly_growth: float = 0.05
    season_swing: float = 0.07
    least_noise: float = 0.01
    # The prior of the constant moves this share of the way up to the spread of the series' sizes.
    # At 0.5, smooth synthetic series drifted toward each other. At 1, trends ran on too far in a
    # real panel's validation years.
    size_share: float = 0.7
    # Ten parameters need only a sample, of about this many monthly points. Weeks and days each
    # say less, so their sample grows as the periods in a month to the power `sample_growth`.
    sample_points: int = 6000
    sample_growth: float = 0.25
    # The search stays this near the prior mean, where the filter's arithmetic is safe.
    search_range: float = 7.0
    # It stops early, since each step filters the sample eleven times.
    iterations: int = 15
    tolerance: float = 1e-5


@dataclass(frozen=True)
class LevelShiftSettings:
    """How the filter tells an outlier, to be ignored, from a shift in level, to be followed."""

    # An innovation beyond this many of its series' standard deviations is one or the other. A lower
    # limit resists spikes better, but follows true changes later.
    outlier_sds: float = 2.0
    # Where fewer periods than this share have a sale, every sale would pass that limit. So there it
    # grows as the square of how much rarer they are.
    rare_sale_share: float = 0.15
    # It must also be this large on the log scale. In a smooth series a smaller one is more often
    # growth than an accident.
    least_outlier: float = 0.12
    # The share of it that is taken as a shift: little if sales come back, hardly more while no
    # later period tells, and most once they have stayed away for `lasting_months` (graded).
    share_if_back: float = 0.05
    share_if_last: float = 0.1
    share_if_lasting: float = 0.9
    lasting_months: float = 3
    # A later value has stayed away if it is off by this share of the innovation: at a half, it is
    # nearer the new level than the old.
    persistence: float = 0.5


@dataclass(frozen=True)
class CycleSettings:
    """The day of the week, and the time of the month."""

    # A series needs this many values beyond the first at each position, or its noise is unknown.
    least_repeats: int = 6
    # The variance of a series' effects borrows this many positions from that of all series: as
    # many as a week has, so that its own weekdays decide half.
    prior_positions: int = 7
    # An effect this many standard errors from zero escapes shrinkage, as a closed Sunday
    # should. The bar is high because every position of every series might pass it by chance.
    clear_errors: float = 4
    # It must also have come twice. Older values count less, so two have an effective count under 2.
    recurring_count: float = 1.5
    # A position has changed if its latest values are this many standard errors from its effect.
    # Their weight halves in so many turns of the cycle: weeks, for a day of the week.
    change_errors: float = 2.3
    latest_half_life: float = 3
    # Past this change on the log scale, the earlier values would be outliers.
    large_change: float = 0.5
    # The rounds in which the variance of the effects is found.
    iterations: int = 8


@dataclass(frozen=True)
class TradingDaySettings:
    """Candidates for the prior standard deviation of the effect of a month's extra day.

    The smallest stands for no effect. For scale, a day is 3% of a month, and the day of a weekly
    delivery is 23%.
    """

    # Of all working days together, against the weekend.
    workday_sds: tuple[float, ...] = (1e-6, 0.004, 0.012)
    # Of each day apart.
    day_sds: tuple[float, ...] = (1e-6, 0.005, 0.015, 0.04, 0.1)


@dataclass(frozen=True)
class DynamicSettings:
    """The shared dynamic effects, and the local correction."""

    # The offset of `log_scale.py`, by month. A larger one makes a zero less extreme, but the scale
    # less like a logarithm. Totals of groups are seldom near zero, and single series often are.
    group_offset: float = 0.1
    series_offset: float = 0.3
    # Weeks and days are near zero more often, so it grows as the periods in a month to this power.
    offset_growth: float = 0.35
    # It grows in full only where sales change by this share from one period to the next. Smoother
    # ones are never near zero, and a plainer logarithm keeps their growth straight.
    whole_offset_step: float = 0.3
    # A shared effect's constant should follow its data, so its prior log variance is this large.
    group_constant: float = 4.0
    # The estimated dynamics, then livelier, steadier, far livelier, more and less seasonal ones.
    # More variants would fit odd series better, and each SIMD register of them costs another pass.
    variants: tuple[Variant, ...] = (
        Variant(log_odds=0.0),
        Variant(drift=2.5),
        Variant(drift=-2.5),
        Variant(drift=5.0),
        Variant(season=2.0),
        Variant(season=-2.0),
    )
    # The correction from a series' typical value to its mean borrows this many points from that of
    # all series. It rests on squared errors, and so is noisy.
    bias_prior_points: float = 12.0
    # For that correction and the usual error, one error counts as at most this, on the log scale.
    largest_error: float = 3.0
    # That correction left series of mostly zeros up to a third too low. So a series is matched to
    # its recent total instead: partly with fewer zeros than this share, and wholly with more.
    intermittent_zero_share: float = 0.3
    # A group has a shared effect only if it sells in this share of its periods.
    least_shared_sale_share: float = 0.4
    # A series that joins late, and then sells in this share of periods, has usually sold for only
    # part of its first. That point's variance is raised by `opening_noise` times itself.
    steady_share: float = 0.8
    opening_noise: float = 10.0
    # Series are filtered in blocks of about this many points, to bound memory and feed threads.
    block_points: int = 100_000

    likelihood: LikelihoodSettings = LikelihoodSettings()
    level_shifts: LevelShiftSettings = LevelShiftSettings()
    cycles: CycleSettings = CycleSettings()
    trading_days: TradingDaySettings = TradingDaySettings()

"""The constants of what comes back every year: `yearly/`, and the parts that rest on it."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class TableSettings:
    """The tables of years by places: `yearly/tables.py`."""

    # Older years would have under a sixth of the weight.
    years: int = 8
    # With fewer periods, nothing can be told to stand out.
    least_points: int = 8
    # Before the logarithm, half a unit is added so that a zero is finite. For a slow seller that
    # would swamp its sales, so it is at most `slow_offset` of the mean.
    offset_units: float = 0.5
    slow_offset: float = 0.25
    # So is this share of the mean, so that a best-seller's zero is not extreme either.
    least_offset: float = 0.03


@dataclass(frozen=True)
class RecurrenceSettings:
    """How far a peak is believed: `yearly/recurrence.py`."""

    # A year's weight halves in this time. Half of it did worse on validation.
    half_life_years: float = 3
    # A year counts as no further from the typical one than this many standard deviations, plus this
    # share of the typical effect. With two standard deviations, small effects were lost.
    leeway_sds: float = 4.0
    leeway_share: float = 0.5
    # A cell's own scatter borrows this many years from that of its group.
    prior_years: float = 3
    # It takes this many values beyond the first at each place to know a group's noise.
    least_repeats: int = 8
    # Noise counts as at least this, on the log scale. The dynamic effects learn what is smaller.
    least_noise: float = 0.02
    # The chance that noise passes for a clear peak. It is small, since every place of every series
    # is tested.
    clear_chance: float = 5e-4
    # A peak too weak for one place may be clear over this many.
    run_places: int = 3
    # The chance that noise passes for small effects at a place or in a group. It can be larger,
    # since the share that is then kept is small.
    pooled_chance: float = 0.01
    # Toward a neighbourhood, a cell counts as at most 3.5 standard errors from none.
    largest_statistic: float = 12


@dataclass(frozen=True)
class PeakSettings:
    """`parts/peaks.py`."""

    # The width of the moving mean that is a group's level. A peak of under half of it stands out,
    # and the dynamic effects learn what is broader. Taking broader seasons here as well raised the
    # error on validation, since these tables cannot tell them from a trend as well as a filter can.
    level_periods: dict[str, int] = field(
        default_factory=lambda: {"month": 5, "week": 13, "day": 91}, hash=False
    )
    # Of a clear peak in all sales or a category, in a history too short to show whether it recurs,
    # this share is expected again. Most such peaks are of the calendar, but a few are panics.
    once_share: float = 0.7
    # Keeps a closed day above zero, since later parts divide by what is expected.
    lowest_ratio: float = 0.02
    # A group whose effects all lie within this, on the log scale, is not stored.
    least_effect: float = 0.005
    # The trees are told of effects larger than this. Smaller ones have fitted the noise of the very
    # rows that they learn from.
    least_for_trees: float = 0.25


@dataclass(frozen=True)
class HolidayWindowSettings:
    """`yearly/windows.py`."""

    # A fast of a month, and some shopping before it.
    longest_days: int = 35
    # By day, the three days next to a holiday have their own effects. A window needs two more.
    shortest_by_day: int = 5
    # The width of the moving mean that is a group's level. The longest window must not raise it.
    level_periods: dict[str, int] = field(
        default_factory=lambda: {"month": 7, "week": 27, "day": 183}, hash=False
    )
    # A group gets at most so many windows. A run-up that builds takes two or three.
    most_windows: int = 8
    # The chance that noise passes for a window. About a thousand are tried, but many are alike.
    chance: float = 1e-5
    # Two windows fit alike if what they explain differs by less than this share.
    tie_share: float = 0.05
    # A period shows a window if it has this share of its lift.
    least_recurring_share: float = 0.4


@dataclass(frozen=True)
class OffSeasonSettings:
    """`parts/off_seasons.py`."""

    # A shorter break is a closure, which the yearly peaks learn as a dip.
    least_months: float = 2
    # In season, a series sells in this share of its periods, or else it may only be lumpy.
    least_selling_share: float = 0.75
    # The season must have come this often, on average over its places.
    least_years: float = 1.5
    # The chance that its sales would all have fallen outside the break, if it had no season.
    chance: float = 0.01
    # What is forecast out of season, as a share of what is in season.
    ratio: float = 0.001


@dataclass(frozen=True)
class RecurringDealSettings:
    """`parts/recurring_deals.py`."""

    # Calendars of deals change, so older years say little.
    years: int = 3
    # A deal counts as coming back within about a month: so many periods.
    width: dict[str, int] = field(default_factory=lambda: {"month": 1, "week": 5, "day": 29})
    # The correlation from year to year, before any evidence. Real panels had 0 to 0.4.
    prior_correlation: float = 0.25
    # The standard deviation of a panel's around that, and of a product's around its panel's. Twice
    # as much did worse on validation.
    correlation_sd: float = 0.1
    # A product whose factors differ by less has none, which keeps the model small.
    least_effect: float = 0.02
    # Keeps the factor positive, since the broad and the sharp pattern can sum to less than -1.
    lowest_ratio: float = 0.05


@dataclass(frozen=True)
class YearlySettings:
    """All of these."""

    tables: TableSettings = TableSettings()
    recurrence: RecurrenceSettings = RecurrenceSettings()
    peaks: PeakSettings = PeakSettings()
    windows: HolidayWindowSettings = HolidayWindowSettings()
    off_seasons: OffSeasonSettings = OffSeasonSettings()
    deals: RecurringDealSettings = RecurringDealSettings()

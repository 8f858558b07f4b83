"""The constants for prices, drivers and holidays: `parts/driver_fits.py` and `regression/`."""

from dataclasses import dataclass

from dtrs_model.common.arrays import CHUNK_ROWS


@dataclass(frozen=True)
class RegressorSettings:
    """The range of each covariate, and the prior of its coefficients."""

    # Prior standard deviations, wide enough for any usual effect. Those of the price are for the
    # elasticity, a cut's further effect, and its square. A driver's is for its whole range.
    price_sds: tuple[float, float, float] = (2.0, 1.0, 1.0)
    driver_sd: float = 1.0
    # The dip after a deal is a fraction of the deal's own effect.
    dip_sd: float = 0.5
    # The prior elasticity to a shelf's price level, and its standard deviation. Shoppers cannot
    # switch away from a general rise, and under inflation their incomes rise too. Few histories
    # have such a rise that a trend would not explain as well, so this prior mostly stands.
    level_elasticity: float = -0.3
    level_sd: float = 0.2
    # That of the diversion and the closeness, which lie between 0 and 1.
    rivals_sd: float = 1.0
    # Ranges come from quantiles, so that a stray value, such as 9999 for unknown, sets no slope.
    range_quantiles: tuple[float, float] = (0.001, 0.999)
    deepest_cut_quantile: float = 0.002
    # Down to this share of the regular price, a cut sells as the elasticity says, even if none so
    # deep was seen. Half price is a common deal, and much less is more often a slip.
    lowest_usual_price: float = 0.5
    # An effect is carried on for this share of the range past each end, and is flat from there.
    range_margin: float = 0.5
    # Enough rows for those quantiles to have hundreds beyond them.
    sample_rows: int = 200_000


@dataclass(frozen=True)
class WindowSettings:
    """The regression's fixed effects, and its passes over the rows."""

    # The length of a window (graded: 13 weeks, or 46 days). A shorter one keeps trends out better,
    # but has fewer periods with and without a deal to compare.
    months: float = 5
    # The weight of a window halves in this time, since responses to prices change.
    half_life_months: float = 12
    # One row moves the fit no more than if it had sold this many times what was expected. Spikes
    # have not been cut yet.
    largest_ratio: float = 10.0
    # The offset of the log scale in a rough pass, as for other single series.
    rough_offset: float = 0.3
    # A sampled pass only brings the coefficients near, so this many rows will do.
    sample_rows: int = 250_000
    # Rows are read, and sampled, in chunks that fit the processor's cache.
    chunk_rows: int = CHUNK_ROWS


@dataclass(frozen=True)
class EventSettings:
    """Holidays, texts with many values, and the rough seasons that the regression allows for."""

    # Long, since a holiday gives only one case a year.
    half_life_months: float = 36
    # An effect this many standard errors from none escapes shrinkage, as a closure should.
    clear_errors: float = 3.0
    # For an event that came only once, the error variance counts this many times over: anything
    # else that happened that day would look the same.
    once_variance_factor: float = 3.0
    # A group's noise borrows this many periods from that of all groups, so it is never zero.
    prior_periods: float = 3
    # Keeps a closed day above zero, since later parts divide by what is expected.
    lowest_ratio: float = 0.02
    # Lifts are relative to a group's ordinary periods. Those count as at least this share of what
    # was expected, or a group that sells only at events would have no finite lift.
    lowest_ordinary: float = 0.5
    # Passes end once no log effect has grown by `tolerance`. Only large effects need a second.
    most_passes: int = 5
    tolerance: float = 0.2
    # The rounds in which the variance of true lifts is found.
    iterations: int = 8


@dataclass(frozen=True)
class RivalSettings:
    """What products take from each other: `parts/rival_fits.py` and `rivals/`."""

    # A diversion counts if it is so many standard errors above zero. The bar is low, since products
    # of one category mostly do take from each other. Without it or any nest, all stand alone.
    likely_errors: float = 1.5
    # They plainly do so if the diversion is `clear_errors` under `slight_diversion`. Attributes
    # must explain who takes from whom by as many standard errors.
    clear_errors: float = 2.5
    slight_diversion: float = 0.07
    # In a large history, stores with about this many rows are searched first.
    sample_rows: int = 250_000
    # A covariate is a deal if this share of its variance lies within shelves and periods.
    least_own_variance: float = 0.1
    # Short of 1, where an item with a shelf to itself would not respond to anything.
    most_diversion: float = 0.95
    most_closeness: float = 0.8
    # An item with this share of its shelf's units has it to itself.
    lone_share: float = 0.97
    # Nests are sought among so many products of a category. The time grows with that number.
    most_products: int = 40
    # A factor of who takes from whom counts if it is this many times the largest of noise alone.
    noise_multiple: float = 1.2
    # Passes of the regression with the rivals in it.
    most_passes: int = 4


@dataclass(frozen=True)
class RunningDealSettings:
    """`parts/running_deals.py`."""

    # Slopes are found at so many lags, up to half of the year that they are learnt from.
    lags: int = 12
    longest_months: int = 6
    # A smaller slope explains under 1% of the variance, and may well be chance.
    least_slope: float = 0.1
    # Lifts are raised to this quantile. A rarer dip is a holiday or the like, and does not go on.
    rare_dip_share: float = 0.05


@dataclass(frozen=True)
class DriverSettings:
    """The hierarchical regression."""

    # A text with more levels than this is taken as rare events, and not as flags. Likewise, only
    # this many promotions are controlled for. The regression's cost is the square of its columns.
    most_flags: int = 8
    # With more entries than this in their Gram matrices, series share their product's
    # coefficients. That keeps each such array to 40 MB.
    most_gram_entries: int = 5_000_000
    # Passes of reweighted least squares, of which the first few read a sample. Each costs a reading
    # of the rows. The updates of the variances after each cost none.
    # They end once a pass changes the effects by under `tolerance` of their size. A best-seller
    # that responds unlike the rest takes the most, since the variances must first grow for it.
    most_passes: int = 10
    tolerance: float = 0.02
    sampled_passes: int = 2
    variance_updates: int = 3
    # The variances of single series are updated only in so many passes. Their errors go together
    # more than is allowed for, and further updates overfitted them on validation.
    series_variance_passes: int = 3
    # A group's coefficient is first taken to differ from its parent's by this share of the prior
    # standard deviation. That guess counts as `prior_groups` groups, so evidence soon replaces it.
    deviation_share: float = 0.07
    prior_groups: float = 0.5
    # The prior standard deviation of the controls: promotions' names, and log exposure. It is
    # narrow, so that where a name and a price cut always go together, the cut gets the credit.
    control_sd: float = 0.3
    # A row without a covariate gets its offer's usual effect: the last year's mean, which borrows
    # this many rows from the coarser mean. With 10, errors on validation were 1% higher.
    usual_prior_rows: float = 2.0

    regressors: RegressorSettings = RegressorSettings()
    windows: WindowSettings = WindowSettings()
    events: EventSettings = EventSettings()
    rivals: RivalSettings = RivalSettings()
    running_deals: RunningDealSettings = RunningDealSettings()

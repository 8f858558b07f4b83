"""The constants of what is learnt on validation: the folds, the blend and the intervals."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ValidationSettings:
    """Forecasts from past origins: `validation.py`. The sizes trade precision for time."""

    # However short the horizon, one origin lies this far back, so that one odd spell cannot decide.
    early_origin_months: int = 3
    # A few shares and the shape of the errors are known well enough from a history of this size.
    history_rows: int = 4_000_000
    # A fold forecasts at most this many rows.
    scored_rows: int = 500_000
    # A model keeps this many errors of each kind of row, and so stays small.
    kept_rows: int = 30_000
    # The trees of a fold learn from a smaller sample than the final ones, to be quick.
    tree_rows: int = 60_000
    # To simulate cold starts, stores and products are hidden in this many groups, each in turn. The
    # rest are then nearly as many as a real newcomer's peers. They are sampled to `peer_rows`.
    cold_start_groups: int = 5
    peer_rows: int = 120_000
    # A series that began in the last so many months (graded) has errors unlike an older one's.
    young_months: float = 2


@dataclass(frozen=True)
class BlendSettings:
    """The submodels' shares: `blend.py`."""

    # The penalty on leaving the prior shares, where the best submodel's squared error is 1. So a
    # submodel loses its share only for a clear loss on validation.
    penalty: float = 0.05
    # The other submodels are much alike, so the trees start with more than each of them.
    trees_share: float = 0.4
    # Their errors differ widely from origin to origin, so the penalty is then stronger.
    penalty_with_trees: float = 0.4
    # A row's variance is its forecast plus this share of the mean sales, so that rows forecast at
    # next to nothing do not decide.
    variance_floor: float = 0.05


@dataclass(frozen=True)
class IntervalSettings:
    """The distribution of errors: `intervals.py`."""

    # With fewer errors than this, a kind of row borrows the calibration of one that knows less.
    least_rows: int = 100
    # Failing that, it gets this many times the errors of warm rows: a guess, on the wide side.
    fallback_width: float = 3
    # All rows of a new store or product miss together. Intervals that held only on average left
    # whole batches of launches uncovered. So past the deciles, whose normal score is the first
    # number, a score's excess grows by the share that is the second.
    cold_tail_widening: tuple[float, float] = (1.2816, 0.6)

    # Volume is the log of the forecast plus this share of the median one, so a zero is finite.
    volume_floor: float = 0.01
    # It is held within these quantiles, so that its square is not extrapolated.
    volume_quantiles: tuple[float, float] = (0.002, 0.998)
    # Added to its standard deviation, for forecasts that are all alike.
    volume_sd_floor: float = 0.1

    # The prior of the regression for an error's size, on: 1, volume, volume squared, log periods
    # ahead, and log usual error. Errors grow more slowly than a random walk's, whose power is 0.5,
    # and a series' past errors tell about half. Each prior counts as so many rows.
    prior_mean: tuple[float, ...] = (0.0, 0.0, 0.0, 0.2, 0.5)
    prior_rows: tuple[float, ...] = (0.0, 5.0, 20.0, 50.0, 20.0)
    # This share of the mean size is added to each, since a gamma variable cannot be zero.
    size_floor: float = 1e-3
    # One error counts as at most this many times its expected size.
    largest_ratio: float = 20
    # The regression takes so many steps, each cut short so that it cannot overshoot.
    iterations: int = 25
    step_size: float = 0.7

    # The shape of errors is learnt in up to this many bands of volume. Each needs `band_rows` rows,
    # which puts ten beyond each end of a 95% interval.
    most_bands: int = 6
    band_rows: int = 400
    # However few the errors, their quantiles are used out to this normal score.
    least_observed_score: float = 0.5

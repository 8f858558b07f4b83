"""The constants of the tensor factors and the boosted trees."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FactorSettings:
    """The tensor term: `parts/factors.py`."""

    # The shared parts leave little, and that is mostly noise. So the rank is low and the ridge
    # strong. Neither is tuned: validation chooses the submodel's share instead, at far less cost.
    rank: int = 6
    penalty: float = 60.0
    # The solver's time grows with the months, and older ones have a tenth of the weight or less.
    fitted_months: int = 60
    # It stops early, since the local correction makes up for what it leaves. A third of this
    # tolerance did no better on validation, in known series or in new pairings.
    iterations: int = 50
    tolerance: float = 3e-3


@dataclass(frozen=True)
class TreeSettings:
    """The boosted trees: `parts/trees.py`."""

    # With fewer rows in the history, trees have too little to learn from, and are not tried.
    least_rows: int = 10_000
    # They learn from a sample of this many forecasts, which bounds their time on any history.
    sample_rows: int = 150_000
    # On average, a row is drawn with at most this many origins. More would only repeat its noise.
    most_origins: int = 8
    # Rows are drawn from several of each season, but mostly from the last year or two.
    fitted_months: int = 48
    half_life_months: float = 12
    # A row counts by its expected units to this power, as in `Weighting`.
    volume_power: float = 0.7
    # This much of that power comes from drawing large rows more often, and the rest from weights.
    # So the sample is not spent on rows that hardly count.
    sampling_power: float = 0.4
    # The rest are LightGBM's own. On validation, 130 rounds at a rate of 0.11 did no better, and 70
    # at 0.19 a little worse. More bins fit a little better, but take longer.
    rounds: int = 90
    learning_rate: float = 0.15
    max_bin: int = 63
    # The bins' edges are quantiles of so many rows. Sorting all of them took a fifth of the time.
    bin_rows: int = 10_000
    num_leaves: int = 31
    # These regularise more than LightGBM's defaults, since sales are noisy, rows recur in the
    # sample, and many features are near copies of each other.
    min_data_in_leaf: int = 100
    feature_fraction: float = 0.3
    lambda_l2: float = 10.0
    cat_smooth: int = 50

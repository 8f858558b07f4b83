"""The constants of `cleaning/`.

A lower bar sets aside more of what is truly not demand, but also more that is. The second error
biases forecasts, so the bars are high.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutlierSettings:
    """Mistyped figures and returns. The former must also be large enough for `SpikeSettings`."""

    # One digit too many makes a figure ten times too large, and so at least this many times its
    # series' next highest, even where that is a somewhat better deal.
    least_ratio: float = 6.0
    # The sales of a series with many zeros come in lumps, so there it takes two digits too many.
    lumpy_ratio: float = 60.0
    # Peers count as at least this share of the suspect's size, so that a few tiny ones cannot
    # excuse it by chance.
    least_peer_size: float = 0.5
    # A price cut excuses as much as it would bring at this elasticity: 8 times, at half price.
    steep_elasticity: float = -3.0
    # A series that sells this many units a period would hardly sell none in a period with a return.
    steady_units: float = 5.0


@dataclass(frozen=True)
class StockOutSettings:
    """Periods that `in_stock` reports as short."""

    # Scaling up a period that met less of its demand would mostly magnify noise.
    least_fill_rate: float = 0.3
    # The fill rate is learnt in this many bands of `in_stock`. Each borrows `prior_points` points
    # at which sales are in proportion to it, since a single period's are noisy.
    bands: int = 10
    prior_points: float = 30


@dataclass(frozen=True)
class ZeroRunSettings:
    """The test for runs of zeros."""

    # A run is no chance if its probability is below exp(-threshold), about 1 in 8,000. Every zero
    # of every series is tested, so a usual level of significance would flag many.
    threshold: float = 9.0
    # Where stock-outs are common, it is enough that one is this many times as likely as chance.
    least_odds: float = 2.0
    # In judging how common, this many of the runs that were found are put down to chance.
    chance_runs: float = 2
    # The test is repeated at most so often, and only if the threshold falls by `least_relaxation`.
    most_rounds: int = 3
    least_relaxation: float = 0.3
    # The rate comes from this many months on each side (graded). More would be surer, but would
    # reach into other seasons.
    window_months: float = 8
    # Before any evidence, a period's variance is its mean, plus this times the mean's square. That
    # is noisier than most sales, so that a short window cannot make a zero look impossible.
    prior_dispersion: float = 0.3
    # With this share of zeros around it, a series sells in lumps, and that share is their chance.
    lumpy_share: float = 0.25
    # That share borrows this many points from the series whose sales are of a like size.
    prior_points: float = 3.0
    # A run is an off-season or a closing day, if the same time in other years or weeks sold under
    # this share of the usual.
    recurring_share: float = 0.3


@dataclass(frozen=True)
class ImputationSettings:
    """What a period that is left out would have sold."""

    # The level comes from this many clean months on each side (graded): enough to average out
    # noise, and few enough to be of the same season.
    near_months: float = 4
    # Toward its category's ratio, a point counts as at most `cap_ratio` times its usual sales plus
    # `cap_units`, so that no one spike speaks for all. The units leave room for slow sellers.
    cap_ratio: float = 2
    cap_units: float = 3
    # That ratio borrows this many average points at 1, for periods with few clean series.
    prior_points: float = 3


@dataclass(frozen=True)
class ResidualSettings:
    """The log residuals in which spikes are sought."""

    # Before the logarithm, half a unit is added so that a zero is finite. For a slow seller that
    # would swamp its sales, so it is at most `slow_offset_share` of the mean.
    offset_units: float = 0.5
    slow_offset_share: float = 0.25
    # So is this share of the mean, so that a best-seller's zero is not extreme either.
    offset_share: float = 0.03
    # One series moves its category's mean no further than if it lay this far off, on the log scale.
    # That mean is found in `huber_steps` steps.
    huber_limit: float = 0.25
    huber_steps: int = 3
    # It takes three series for two to outvote one.
    least_peers: int = 3


@dataclass(frozen=True)
class SpikeSettings:
    """One-off peaks."""

    # A spike is at least this many times its neighbours. The filter copes with smaller ones.
    least_ratio: float = 2.5
    # It stands this many times as far above them as nearly all other peaks of its series. So a
    # series that often has peaks keeps them.
    rarity: float = 3.0
    # "Nearly all" allows this many, itself included, and more by a share of the series' points.
    most_like_peaks: int = 2
    like_peak_share: float = 0.02
    # It is a season, if the same time of the next or last year had this share of its log residual.
    yearly_share: float = 0.5
    # With fewer points nothing is known to be rare, and with fewer units it may well be chance.
    least_points: int = 10
    least_units: float = 10
    # The lumps of a series with more zeros than this are its sales.
    lumpy_share: float = 0.25
    # A period in which the drivers expect this many times the usual may well sell far more still.
    offer_ratio: float = 1.3

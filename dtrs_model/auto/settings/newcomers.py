"""The constants for what is new: launches, new pairings and cold starts."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LaunchSettings:
    """The launch curve: `parts/launches.py`."""

    # A product's established sales are judged up to this age. A longer time would be less noisy,
    # but would take the product's later trend for part of its launch.
    compared_months: int = 9
    # With fewer launches, their scatter says too little about the error of their median.
    least_launches: int = 5
    # A step of the curve counts only beyond this many standard errors: the usual 5% test.
    clear_errors: float = 2


@dataclass(frozen=True)
class PairingSettings:
    """A known product in a known store that has not sold it: `parts/pairings.py`."""

    # A product's mean over its stores is shrunk as if this many more had shown no effect. It is
    # small, since a product that rises or falls mostly does so everywhere.
    prior_stores: float = 0.5
    # Only so much of that mean, on the log scale, is shrunk. More is hardly one store's doing.
    largest_store_effect: float = 0.3
    # A pairing is late if it began this long after both its store and its product. Sooner, it may
    # be a slow seller that was there all along.
    late_months: int = 3
    # Late pairings differ widely, so it takes this many for half their effect to be believed.
    prior_pairings: float = 10.0
    # Added to their ratio, so that its logarithm is finite if they sold nothing.
    ratio_offset: float = 0.01
    # A store's series are taken to scatter by at least this on the log scale, however few they are.
    prior_gap: float = 0.5
    # One that is further than this from its product elsewhere has ended, or was never listed.
    largest_gap: float = 2.0
    # At this many standard errors, half of the store's effect is believed.
    clear_errors: float = 2


@dataclass(frozen=True)
class ColdStartSettings:
    """New stores and products: `cold_starts.py`."""

    # Short, since a newcomer should sell as its peers do now, and many peers average out noise.
    half_life_months: float = 4
    # The prior standard deviation of the slope of log size on log price. At a slope of -1, cheap
    # and dear products have the same revenue.
    price_slope_sd: float = 1.0
    # The range of n peers' log prices is widened by this over n at each end. Set by judgement.
    price_margin: float = 1.0
    # This share of the mean size is added before a logarithm, so that a flop is no outlier.
    size_offset: float = 0.05
    # One more case at this variance is added within labels, where single peers show none.
    prior_within: float = 0.1
    # Labels differ by at least this share of the variance within them, whatever a few of them show.
    least_between: float = 0.1
    # With fewer peers, leaving one out leaves nothing to compare, so labels are ignored.
    least_peers: int = 3
    # Keeps a label, or a history's launches, that sold nothing from a forecast of exactly zero.
    lowest_ratio: float = 1e-3
    # What is first seen this long after the history starts was launched in it. Sooner, it may be a
    # slow seller that was there all along.
    launch_after_months: int = 3
    # One year's launches differ from the next's by this much on the log scale, however many they
    # are. So no number of past launches makes a small effect certain.
    cohort_sd: float = 0.2
    # Their effect counts only beyond this many standard errors: the usual 5% test.
    clear_errors: float = 2
    # It is one number, so a sample of this many rows will do.
    sample_rows: int = 500_000


@dataclass(frozen=True)
class AttributeSettings:
    """What attributes say of a new store or product: `attribute_effects.py`. Set by judgement."""

    # With fewer described peers, leaving one out cannot tell a real effect from luck.
    least_peers: int = 6
    # The ridges that are tried. Each attribute's features have a length of about 1.
    ridges: tuple[float, ...] = (0.01, 0.1, 0.3, 1, 3, 10, 30, 100)
    # The best of them must lower the left-out error by this share, since it was picked as the best.
    least_gain: float = 0.02
    # A size's variance goes with this power of its mean. On early launches of a gift wholesaler,
    # 1.5 did better than 2, and both better than a regression of log sizes.
    variance_power: float = 1.5
    # That regression is the start, and so few steps of Fisher scoring follow.
    scoring_steps: int = 2
    # In a step, a size counts as at most this many times its mean, since a full step overshoots.
    largest_ratio: float = 7
    # A peer with this share of the median's expected units has half the weight.
    half_weight: float = 0.3
    # A newcomer's trait may be this many times as far from the mean as any peer's.
    reach: float = 1.5
    # The factors of how products suit stores. Attributes hardly predict more than the first few.
    rank: int = 3
    # This share of the expected units is added to both sides of a ratio, so that zero has a log.
    ratio_offset: float = 0.1

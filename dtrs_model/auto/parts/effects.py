"""Static effects: a constant multiplier for each store, product, promotion, subgroup or pair.

They are the random effects of a multiplicative model. Each group's is its mean ratio of actual to
expected units, shrunk toward 1 by credibility. Groupings overlap, so they are fitted in turn, each
to what the others leave (backfitting).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.auto.shrinkage import between_variance, credibility, shrunken_mean
from dtrs_model.auto.weights import precision
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.grouping import Grouping, distinct_groupings, pick
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, STANDARD_MODES
from dtrs_model.storage.schema import stored

EXPOSURE = "exposure"
# Bands of exposure are a factor of 1.4 wide, and run from 1/16 to 256.
BANDS_PER_DOUBLING = 2
BAND_OF_ONE = 8
LAST_BAND = 24


def codes_with_exposure(rows: Rows) -> dict[str, Ints]:
    """Return the rows' codes, and the band of their exposure as one more.

    Effects by band let sales grow less than in proportion to exposure, as they do where only
    rows with a sale are recorded.
    """
    band = np.round(BANDS_PER_DOUBLING * np.log2(rows.exposure)) + BAND_OF_ONE
    return {**rows.codes, EXPOSURE: np.clip(band, 0, LAST_BAND).astype(np.int8)}


@stored("effect", "grouping", "variance", effect="log_ratio")
@dataclass(frozen=True)
class Effect:
    """The log multiplier of each group of one grouping.

    Effects of promotions also keep each group's posterior `variance`, for the bounds of lifts. Its
    last entry is the prior variance, for an unseen group.
    """

    grouping: Grouping
    log_ratio: Floats
    variance: Floats | None = None


def effect_ratio(effects: Sequence[Effect], rows: Rows) -> Floats:
    """Multiply the `effects` of each of `rows`. A group that was never seen has none."""
    by_exposure = any(EXPOSURE in effect.grouping.names for effect in effects)
    codes = codes_with_exposure(rows) if by_exposure else rows.codes
    log_ratio = np.zeros(len(rows))
    for effect in effects:
        log_ratio += pick(effect.log_ratio, effect.grouping.find(codes))
    return np.exp(log_ratio)


@stored("effects", "name", "effects", "needs_history")
@dataclass(frozen=True)
class Effects(Part):
    """The product of some static effects."""

    name: str
    effects: tuple[Effect, ...]
    needs_history: bool

    order = 1

    @property
    def by_series(self) -> bool:
        names = {name for effect in self.effects for name in effect.grouping.names}
        return names <= {*SERIES, *(STANDARD_MODES[mode] for mode in SERIES)}

    def ratio(self, rows: Rows) -> Floats:
        return effect_ratio(self.effects, rows)

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        """Two rows in one group share its error, which cancels. Else their variances add up."""
        codes = codes_with_exposure(rows)
        total = np.zeros(len(rows))
        for effect in self.effects:
            if effect.variance is None:
                continue
            names = effect.grouping.names
            in_other_group = np.any([codes[name] != codes[name][other] for name in names], axis=0)
            if in_other_group.any():
                variance = effect.variance[effect.grouping.find(codes)]
                total += in_other_group * (variance + variance[other])
        return total


@dataclass(frozen=True)
class _GroupSums:
    """Sums by group, of y = units / expected, recency r, and a weight w that includes r."""

    w: Floats
    wy: Floats
    wyy: Floats
    wr: Floats
    r: Floats
    rr: Floats


class Backfitter:
    """The effects of several groupings of a history, which each `sweep` improves."""

    def __init__(
        self, history: History, groupings: Sequence[Sequence[str]], settings: AutoSettings
    ) -> None:
        self.history = history
        self.settings = settings.effects
        self.volume_power = settings.weighting.volume_power
        self.recency = history.recency(settings.weighting.half_life_months)
        self.groupings = distinct_groupings(codes_with_exposure(history), groupings)
        self._effects = [
            Effect(grouping, np.zeros(len(grouping))) for grouping, _ in self.groupings
        ]

    @property
    def effects(self) -> tuple[Effect, ...]:
        return tuple(self._effects)

    def sweep(self, expected: Floats, rough: bool = False) -> Floats:
        """Update each grouping's effects once, and return the units that are then expected.

        `expected` must include the effects so far. A `rough` sweep matches totals with little
        shrinkage. It comes first, while the errors are still too large to tell signal from noise.
        """
        history = self.history
        expected = expected.astype(np.float32)
        if rough:
            weight_power = 1.0
            weight = self.recency * expected
        else:
            weight_power = self.volume_power
            weight = self.recency * precision(expected, history.exposure, weight_power)
        estimate = self._rough_effect if rough else self._shrunken_effect
        for number, (grouping, group) in enumerate(self.groupings):
            sums = _group_sums(group, len(grouping), history.units, expected, weight, self.recency)
            old = self._effects[number]
            self._effects[number] = new = estimate(_GroupSums(*sums.T), old)
            step = new.log_ratio - old.log_ratio
            _multiply_by_group(expected, group, np.exp(step))
            _multiply_by_group(weight, group, np.exp(weight_power * step))
        return expected

    def _rough_effect(self, sums: _GroupSums, old: Effect) -> Effect:
        """Set each group's units against what is expected of it without its `old` effect."""
        prior_units = self.settings.rough_prior_rows * sums.w.sum() / sums.r.sum()
        ratio = shrunken_mean(sums.wy, sums.w / np.exp(old.log_ratio), 1, prior_units)
        return Effect(old.grouping, np.log(ratio))

    def _shrunken_effect(self, sums: _GroupSums, old: Effect) -> Effect:
        """Shrink each group's mean ratio toward 1, by Buhlmann-Straub credibility.

        ratio = Z * raw ratio + (1 - Z),     Z = sum(w) / (sum(w) + within / between)
        """
        lowest = self.settings.lowest_ratio
        mean = sums.wy / sums.w
        squares = np.maximum(sums.wyy - mean * sums.wy, 0)
        # The Tweedie dispersion: squared errors over the variance function, per degree of freedom.
        within = np.sum(squares / np.maximum(mean, lowest) ** (2 - self.volume_power))
        within /= max(sums.r.sum() - np.sum(sums.rr / sums.r), 1)

        raw_ratio = mean * np.exp(old.log_ratio)
        error_variance = within * sums.wr / sums.w**2
        between = between_variance(np.log(np.maximum(raw_ratio, lowest)) ** 2, error_variance)
        # The last term keeps a group that never sold above zero, even in sales without noise.
        prior_weight = within / between + 1e-6 * sums.w
        log_ratio = np.log(shrunken_mean(sums.w * raw_ratio, sums.w, 1, prior_weight))
        if not {"promotion", "promotion_group"} & set(old.grouping.names):
            return Effect(old.grouping, log_ratio)
        posterior = credibility(between, error_variance) * error_variance
        return Effect(old.grouping, log_ratio, np.append(posterior, between).astype(np.float32))


@kernel
def _group_sums(
    group: Ints, count: int, units: Floats, expected: Floats, weight: Floats, recency: Floats
) -> Floats:
    """Return the (count, 6) columns of `_GroupSums`.

    Rows are mostly sorted by group, so each run is summed in local variables and written once.
    """
    sums = np.zeros((count, 6))
    run = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for row in range(len(group)):
        w = np.float64(weight[row])
        r = np.float64(recency[row])
        y = np.float64(units[row] / expected[row])
        run = (
            run[0] + w,
            run[1] + w * y,
            run[2] + w * y * y,
            run[3] + w * r,
            run[4] + r,
            run[5] + r * r,
        )
        if row + 1 == len(group) or group[row + 1] != group[row]:
            for column in range(6):
                sums[np.uint64(group[row]), column] += run[column]
            run = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    return sums


@kernel
def _multiply_by_group(values: Floats, group: Ints, multipliers: Floats) -> None:
    for row in range(len(group)):
        values[row] *= multipliers[np.uint64(group[row])]

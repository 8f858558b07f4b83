"""Static effects: a shrunken multiplier for each store, product, promotion, subgroup or pair."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.weights import VOLUME_POWER, precision
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_model.panel.grouping import Grouping, distinct_groupings, pick
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import SERIES, STANDARD_MODES
from dtrs_model.storage.schema import stored

HALF_LIFE_MONTHS = 18
EXPOSURE = "exposure"


def codes_of(rows: Rows) -> dict[str, Ints]:
    """Return the rows' codes, with exposure in bands that are a factor of 1.4 wide.

    Effects by band let sales grow less than in proportion to exposure, as they do where only
    rows with a sale are recorded.
    """
    band = np.clip(np.round(2 * np.log2(rows.exposure)) + 8, 0, 24).astype(np.int8)
    return {**rows.codes, EXPOSURE: band}


@stored("effect", "grouping", "variance", effect="log_ratio")
@dataclass(frozen=True)
class Effect:
    """The log multiplier of each group.

    `variance`, for effects of promotions, is the posterior one of each and of an unseen group.
    """

    grouping: Grouping
    log_ratio: Floats
    variance: Floats | None = None


def effect_ratio(effects: Sequence[Effect], rows: Rows) -> Floats:
    """Multiply the effects of `rows`. A group that was never seen has none."""
    by_exposure = any(EXPOSURE in effect.grouping.names for effect in effects)
    codes, total = codes_of(rows) if by_exposure else rows.codes, np.zeros(len(rows))
    for effect in effects:
        total += pick(effect.log_ratio, effect.grouping.find(codes))
    return np.exp(total)


@stored("effects", "name", "effects", "needs_history")
@dataclass(frozen=True)
class Effects(Part):
    """Effects that were fitted together."""

    name: str
    effects: tuple[Effect, ...]
    needs_history: bool
    turn = 1

    @property
    def by_series(self) -> bool:
        names = {name for effect in self.effects for name in effect.grouping.names}
        return names <= {*SERIES, *(STANDARD_MODES[mode] for mode in SERIES)}

    def ratio(self, rows: Rows) -> Floats:
        return effect_ratio(self.effects, rows)

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        codes, variance = codes_of(rows), np.zeros(len(rows))
        for effect in self.effects:
            if effect.variance is not None:
                differs = [codes[name] != codes[name][other] for name in effect.grouping.names]
                if (apart := np.any(differs, 0)).any():
                    own = effect.variance[effect.grouping.find(codes)]
                    variance += apart * (own + own[other])
        return variance


class EffectFit:
    """Effects fitted in turn, each to what the others leave (backfitting)."""

    def __init__(self, history: History, groupings: Sequence[Sequence[str]]) -> None:
        self.history, self.recency = history, history.recency(HALF_LIFE_MONTHS)
        self.groupings = distinct_groupings(codes_of(history), groupings)
        self.log_ratios: list[Floats] = [np.zeros(len(grouping)) for grouping, _ in self.groupings]
        self.variances: dict[int, Floats] = {}

    @property
    def effects(self) -> tuple[Effect, ...]:
        pairs = enumerate(zip(self.groupings, self.log_ratios, strict=True))
        return tuple(Effect(g, effect, self.variances.get(n)) for n, ((g, _), effect) in pairs)

    def sweep(self, expected: Floats, rough: bool = False) -> Floats:
        """Update every effect once, and return the new `expected` units.

        A `rough` sweep matches totals with little shrinkage. It comes first, while the errors are
        still too large to tell signal from noise.
        """
        history, expected = self.history, expected.astype(np.float32)
        weight = self.recency * (expected if rough else precision(expected, history.exposure))
        for n, (grouping, group) in enumerate(self.groupings):
            sums = _sums(group, len(grouping), history.units, expected, weight, self.recency)
            if rough:
                effect = _rough_effects(_Sums(*sums.T), self.log_ratios[n])
            else:
                effect, variance = _shrunken_effects(_Sums(*sums.T), self.log_ratios[n])
                if {"promotion", "promotion_group"} & set(grouping.names):
                    self.variances[n] = variance
            step, self.log_ratios[n] = effect - self.log_ratios[n], effect
            _scale(group, expected, np.exp(step))
            _scale(group, weight, np.exp(step if rough else VOLUME_POWER * step))
        return expected


@dataclass(frozen=True)
class _Sums:
    """Sums by group of recency r, weights w that include it, and ratios y of units to expected."""

    w: Floats
    wy: Floats
    wyy: Floats
    wr: Floats
    r: Floats
    rr: Floats


@kernel
def _sums(
    group: Ints, count: int, units: Floats, expected: Floats, weight: Floats, recency: Floats
) -> Floats:
    """Rows of a group mostly follow one another, and each would wait on the last one's store."""
    sums, own = np.zeros((count, 6)), (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for row in range(len(group)):
        w, r = np.float64(weight[row]), np.float64(recency[row])
        y = np.float64(units[row] / expected[row])
        own = (
            own[0] + w,
            own[1] + w * y,
            own[2] + w * y * y,
            own[3] + w * r,
            own[4] + r,
            own[5] + r * r,
        )
        if row + 1 == len(group) or group[row + 1] != group[row]:
            for n in range(6):
                sums[np.uint64(group[row]), n] += own[n]
            own = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    return sums


@kernel
def _scale(group: Ints, values: Floats, multipliers: Floats) -> None:
    for row in range(len(group)):
        values[row] *= multipliers[np.uint64(group[row])]


def _rough_effects(sums: _Sums, effect: Floats) -> Floats:
    prior = 0.3 * sums.w.sum() / sums.r.sum()
    return np.log((sums.wy + prior) / (sums.w / np.exp(effect) + prior))


def spread_between(squares: Floats, error: Floats) -> float:
    """Return the variance of true effects, from estimates' `squares` and `error` variances."""
    spread = float(squares.mean() + 1e-6)
    for _ in range(8):
        spread = max(float(np.average(squares - error, weights=(spread + error) ** -2)), 1e-4)
    return spread


def _shrunken_effects(sums: _Sums, effect: Floats) -> tuple[Floats, Floats]:
    """Pull each group's mean ratio toward 1, by noise within groups over spread between them."""
    total, mean = sums.w, sums.wy / sums.w
    squares = np.maximum(sums.wyy - mean * sums.wy, 0)
    noise = np.sum(squares / np.maximum(mean, 0.05) ** (2 - VOLUME_POWER))
    noise /= max(sums.r.sum() - np.sum(sums.rr / sums.r), 1)

    own = mean * np.exp(effect)
    seen = np.log(np.maximum(own, 0.05)) ** 2
    error = noise * sums.wr / total**2
    spread = spread_between(seen, error)
    # The floor keeps a group that never sold, in sales without noise, above zero.
    prior = noise / spread + 1e-6 * total
    variance = np.append(spread * error / (spread + error), spread).astype(np.float32)
    return np.log((total * own + prior) / (total + prior)), variance

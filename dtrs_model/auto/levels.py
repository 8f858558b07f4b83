"""Shrunken levels: one multiplier for each store, product, promotion, subgroup or pair of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.arrays import Floats, Ints
from dtrs_model.panel.grouping import Grouping, pick
from dtrs_model.panel.history import History, Rows

# A row counts by its expected rate to this power: the variance grows as mean**1.4 (Tweedie).
VOLUME_POWER = 0.6
HALF_LIFE = 18
EXPOSURE = "exposure"


def precision(expected: Floats, exposure: Floats) -> Floats:
    """Return the relative precision of units / `expected`."""
    return exposure * (expected / exposure) ** VOLUME_POWER


def codes_of(rows: Rows) -> dict[str, Ints]:
    """Return the rows' codes, with exposure in bands that are a factor of 1.4 wide.

    Levels by band let sales grow less than in proportion to exposure, as they do where only
    rows with a sale are recorded.
    """
    band = np.clip(np.round(2 * np.log2(rows.exposure)) + 8, 0, 24).astype(np.int32)
    return {**rows.codes, EXPOSURE: band}


@dataclass(frozen=True)
class Level:
    """The log multiplier of each group."""

    grouping: Grouping
    effect: Floats


def total_effect(levels: Iterable[Level], rows: Rows) -> Floats:
    """Sum the log multipliers of `rows`. A group that was never seen has none."""
    codes, total = codes_of(rows), np.zeros(len(rows))
    for level in levels:
        total += pick(level.effect, level.grouping.find(codes))
    return total


class LevelFit:
    """Levels fitted in turn, each to what the others leave (backfitting)."""

    def __init__(self, history: History, groupings: Sequence[Sequence[str]]) -> None:
        self.history, self.recency = history, history.recency(HALF_LIFE)
        self.groupings = distinct_groupings(codes_of(history), groupings)
        self.effects: list[Floats] = [np.zeros(len(grouping)) for grouping, _ in self.groupings]

    @property
    def levels(self) -> tuple[Level, ...]:
        return tuple(Level(g, e) for (g, _), e in zip(self.groupings, self.effects, strict=True))

    def sweep(self, expected: Floats, rough: bool = False) -> Floats:
        """Update every level once, and return the new `expected` units.

        A `rough` sweep matches totals with little shrinkage. It comes first, while the errors are
        still too large to tell signal from noise.
        """
        units, exposure = self.history.units, self.history.exposure
        for n, (_, group) in enumerate(self.groupings):
            weight = expected if rough else precision(expected, exposure)
            estimate = _rough_effects if rough else _shrunken_effects
            effect = estimate(group, units / expected, weight, self.recency, self.effects[n])
            expected = expected * np.exp(effect - self.effects[n])[group]
            self.effects[n] = effect
        return expected


def distinct_groupings(
    codes: dict[str, Ints], groupings: Sequence[Sequence[str]]
) -> list[tuple[Grouping, Ints]]:
    """Group the rows each way, except by absent columns or as an earlier grouping did."""
    kept: list[tuple[Grouping, Ints]] = []
    for names in groupings:
        if all(name in codes for name in names):
            grouping, group = Grouping.of(codes, names)
            if not any(len(g) == len(grouping) and _determines(at, group) for g, at in kept):
                kept.append((grouping, group))
    return kept


def _determines(first: Ints, second: Ints) -> bool:
    mapping = np.empty(first.max() + 1, dtype=second.dtype)
    mapping[first] = second
    return bool(np.all(mapping[first] == second))


def _rough_effects(
    group: Ints, ratio: Floats, weight: Floats, recency: Floats, effect: Floats
) -> Floats:
    weight = weight * recency
    prior = 0.3 * weight.sum() / recency.sum()
    sold, due = np.bincount(group, weight * ratio), np.bincount(group, weight) / np.exp(effect)
    return np.log((sold + prior) / (due + prior))


def _shrunken_effects(
    group: Ints, ratio: Floats, weight: Floats, recency: Floats, effect: Floats
) -> Floats:
    """Pull each group's mean ratio toward 1, by noise within groups over spread between them."""
    weight = weight * recency
    total = np.bincount(group, weight)
    mean = np.bincount(group, weight * ratio) / total
    used = np.bincount(group, recency**2) / np.bincount(group, recency)
    squares = np.bincount(group, weight * (ratio - mean[group]) ** 2)
    noise = np.sum(squares / np.maximum(mean, 0.05) ** (2 - VOLUME_POWER))
    noise /= max(recency.sum() - used.sum(), 1)

    own = mean * np.exp(effect)
    seen = np.log(np.maximum(own, 0.05)) ** 2
    error = noise * np.bincount(group, weight * recency) / total**2
    spread = seen.mean() + 1e-6
    for _ in range(8):
        spread = max(np.average(seen - error, weights=(spread + error) ** -2), 1e-4)
    # The floor keeps a group that never sold, in sales without noise, above zero.
    prior = noise / spread + 1e-6 * total
    return np.log((total * own + prior) / (total + prior))

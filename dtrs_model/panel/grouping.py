"""Rows grouped by some of their codes, and the way to find those groups again later.

A combination of codes is one integer key, whose digits they are: store * products + product.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from propcache import cached_property

from dtrs_model.common.arrays import (
    CHUNK_ROWS,
    Floats,
    Ints,
    combine,
    determines,
    distinct,
    keys_in_range,
    located,
    sum_by,
)
from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored

# The code of a member or group that training did not have. As an index, it is the last place.
UNSEEN = -1


@stored("grouping", "names", "sizes", "keys")
@dataclass(frozen=True)
class Grouping:
    """The distinct combinations of the codes `names`, as sorted mixed-radix `keys`."""

    names: tuple[str, ...]
    sizes: tuple[int, ...]
    keys: Ints

    def __len__(self) -> int:
        return len(self.keys)

    @classmethod
    def of(cls, codes: Mapping[str, Ints], names: Sequence[str]) -> tuple["Grouping", Ints]:
        """Return the grouping, and each row's group."""
        sizes = tuple(int(codes[name].max(initial=0)) + 1 for name in names)
        if math.prod(sizes) >= 2**63:
            raise InputError(f"{', '.join(names)} have too many combinations. Drop a context mode.")
        keys, group = distinct(*_digits(codes, names, sizes))
        return cls(tuple(names), sizes, keys), group

    @classmethod
    def joined(cls, parts: Sequence["Grouping"]) -> tuple["Grouping", Ints]:
        """Return the groups of all `parts`, and where each of theirs stands, part after part."""
        names = parts[0].names
        sizes = tuple(map(max, zip(*(part.sizes for part in parts), strict=True)))
        keys = [combine(list(p.codes().values()), sizes) if names else p.keys for p in parts]
        distinct_keys, group = np.unique(np.concatenate(keys), return_inverse=True)
        return cls(names, sizes, distinct_keys), group

    def only(self, groups: Ints) -> "Grouping":
        """Return some of the groups, which must be in order."""
        return Grouping(self.names, self.sizes, self.keys[groups])

    def find(self, codes: Mapping[str, Ints]) -> Ints:
        """Return each row's group, or `UNSEEN`."""
        keys = keys_in_range(*_digits(codes, self.names, self.sizes))
        return located(self.keys, keys) if self._places is None else self._places.take(keys)

    @cached_property
    def _places(self) -> Ints | None:
        """The group of every possible key, where those are few, and lastly of none."""
        count = math.prod(self.sizes)
        if count > CHUNK_ROWS:
            return None
        places = np.full(count + 1, UNSEEN)
        places[self.keys] = np.arange(len(self))
        return places

    def codes(self) -> dict[str, Ints]:
        """Return the codes of each group."""
        return dict(zip(self.names, np.unravel_index(self.keys, self.sizes), strict=True))


def distinct_groupings(
    codes: dict[str, Ints], groupings: Sequence[Sequence[str]]
) -> list[tuple[Grouping, Ints]]:
    """Group the rows each way, except by absent columns or as an earlier grouping did."""
    kept: list[tuple[Grouping, Ints]] = []
    for names in groupings:
        if all(name in codes for name in names):
            grouping, group = Grouping.of(codes, names)
            is_repeat = any(
                len(earlier) == len(grouping) and determines(earlier_group, group)
                for earlier, earlier_group in kept
            )
            if not is_repeat:
                kept.append((grouping, group))
    return kept


def pick(values: Floats, group: Ints, otherwise: float | Floats = 0.0) -> Floats:
    """Return each row's group value, and `otherwise` where the group is `UNSEEN`."""
    picked = values.take(group, axis=0)
    if group.min(initial=0) == UNSEEN:
        return np.where(group == UNSEEN, otherwise, picked)
    return picked.astype(np.result_type(otherwise, picked), copy=False)


def look_up(by_member: np.ndarray, code: Ints) -> np.ndarray:
    """Return each `code`'s place on the last axis. Its last stands for all that are not there."""
    return by_member[..., np.minimum(code, by_member.shape[-1] - 1)]


# Groupings from coarse to fine, each with a mean for each of its groups.
GroupMeans = tuple[tuple[Grouping, Floats], ...]


def nested_means(
    codes: Mapping[str, Ints],
    groupings: Sequence[Sequence[str]],
    values: Floats,
    weights: Floats,
    prior_rows: float,
) -> GroupMeans:
    """Average `values` by each of `groupings`, and shrink each mean toward the one before.

    With n a group's rows, that gives (n mean + prior_rows coarser) / (n + prior_rows).
    """
    levels = []
    coarser = values
    for names in groupings:
        grouping, group = Grouping.of(codes, names)
        n = sum_by(group)
        sums = n * sum_by(group, weights * values) + prior_rows * sum_by(group, weights * coarser)
        means = sums / sum_by(group, weights) / (n + prior_rows)
        levels.append((grouping, means.astype(np.float32)))
        coarser = means[group]
    return tuple(levels)


def finest_mean(levels: GroupMeans, codes: Mapping[str, Ints]) -> Floats:
    """Return each row's mean by the finest grouping that knows it, or else 1."""
    mean: Floats = np.ones(len(codes["store"]))
    for grouping, means in levels:
        mean = pick(means, grouping.find(codes), mean)
    return mean


def joined_means(parts: Sequence[GroupMeans]) -> GroupMeans:
    """Join those of separate products. What they have in common is averaged."""
    levels = []
    for level in zip(*filter(None, parts), strict=True):
        groupings, means_by_part = zip(*level, strict=True)
        grouping, group = Grouping.joined(groupings)
        means = sum_by(group, np.concatenate(means_by_part)) / sum_by(group)
        levels.append((grouping, means.astype(np.float32)))
    return tuple(levels)


def placed(group: Ints, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Order the values of groupings that had no group in common, as `Grouping.joined` says."""
    values = np.concatenate(parts)
    result = np.empty_like(values)
    result[group] = values
    return result


def _digits(
    codes: Mapping[str, Ints], names: Sequence[str], sizes: Sequence[int]
) -> tuple[list[Ints], Sequence[int]]:
    """Return the arguments of `combine`. Without `names`, all rows have the one key."""
    if not names:
        return [np.zeros(len(codes["store"]), dtype=np.int8)], [1]
    return [codes[name] for name in names], sizes

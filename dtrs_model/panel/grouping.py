"""Rows grouped by some of their codes, and the way to find those groups again later."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dtrs_model.common.arrays import Floats, Ints, combine, determines, distinct
from dtrs_model.common.errors import InputError
from dtrs_model.storage.schema import stored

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

    def find(self, codes: Mapping[str, Ints]) -> Ints:
        """Return each row's group, or `UNSEEN`."""
        keys = combine(*_digits(codes, self.names, self.sizes))
        at = np.minimum(np.searchsorted(self.keys, keys), len(self) - 1)
        found = self.keys[at] == keys
        for name, size in zip(self.names, self.sizes, strict=True):
            found &= (codes[name] >= 0) & (codes[name] < size)
        return np.where(found, at, UNSEEN)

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
            if not any(len(g) == len(grouping) and determines(at, group) for g, at in kept):
                kept.append((grouping, group))
    return kept


def pick(values: Floats, group: Ints, otherwise: float | Floats = 0.0) -> Floats:
    """Return each row's group value, and `otherwise` where the group is `UNSEEN`."""
    return np.where(group == UNSEEN, otherwise, values[group])


def _digits(
    codes: Mapping[str, Ints], names: Sequence[str], sizes: Sequence[int]
) -> tuple[list[Ints], Sequence[int]]:
    """Return the arguments of `combine`. Without `names`, all rows have the one key."""
    if not names:
        return [np.zeros(len(codes["store"]), dtype=np.int8)], [1]
    return [codes[name] for name in names], sizes

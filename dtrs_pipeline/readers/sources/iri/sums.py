"""Compiled sums over parsed IRI lines, by hashing. Sorting them would cost more than parsing."""

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel


def first_seen(values: Ints) -> tuple[Ints, Ints]:
    """Number the distinct `values` as they appear. Return each row's number, and each first row."""
    # Most ids are few, and a small table for them stays in the cache.
    for bits in (14, (2 * len(values)).bit_length()):
        numbers, firsts = _first_seen(values, np.zeros(1 << bits, dtype=np.int32), bits)
        if len(numbers) == len(values):
            break
    return numbers, firsts


@kernel
def _first_seen(values: Ints, table: Ints, bits: int) -> tuple[Ints, Ints]:
    """Stop short if the `table` of 2**bits slots gets over half full."""
    numbers, firsts, count = np.empty(len(values), np.int32), np.empty(len(values), np.int32), 0
    seen, mask = np.empty_like(values), len(table) - 1
    for row in range(len(values)):
        value = values[row]
        at = value * 0x2545F4914F6CDD1D >> 64 - bits & mask
        while table[at] and seen[table[at] - 1] != value:
            at = at + 1 & mask
        if not table[at]:
            if 2 * count > mask:
                return numbers[:row], firsts[:count]
            seen[count], firsts[count], table[at] = value, row, count + 1
            count += 1
        numbers[row] = table[at] - 1
    return numbers, firsts[:count]


@kernel
def offer_keys(store: Ints, product: Ints, promotion: Ints, week: Ints, period: Ints) -> Ints:
    """Pack codes of up to 21 bits, a promotion and the `period` of each week into one key."""
    keys = np.empty(len(store), np.int64)
    for row in range(len(store)):
        offer = (np.int64(store[row]) << 21 | product[row]) << 5 | promotion[row]
        keys[row] = offer << 16 | period[np.uint64(week[row])]
    return keys


@kernel
def sums_by(
    group: Ints, count: int, week: Ints, day: Ints, units: Ints
) -> tuple[Ints, Floats, Ints]:
    """Return each group's lines, its units, and the `day` bits of its weeks."""
    lines, sold, days = np.zeros(count, np.int32), np.zeros(count), np.zeros(count, np.uint32)
    for row in range(len(group)):
        at = np.uint64(group[row])
        lines[at] += 1
        sold[at] += units[row]
        days[at] |= day[np.uint64(week[row])]
    return lines, sold, days

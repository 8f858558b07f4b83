"""The compiled reader of fixed-width sales lines."""

from typing import Any

import numpy as np

from dtrs_model.arrays import Ints
from dtrs_model.lanes import kernel
from dtrs_pipeline.readers.iri.format import FEATURES, SALES_FIELDS, SALES_WIDTH

# What stands in place of a promotion for a line that has no sales.
BLANK, FAULTY = -1, -2
_SPACE, _MINUS, _ZERO, _RETURN, _NEWLINE = b" -0\r\n"
_STORE, _WEEK, _SY, _GE, _VEND, _ITEM, _UNITS, _DOLLARS, _FEATURE, _DISPLAY, _CUT = (
    SALES_FIELDS.values()
)
# Each feature's bytes as a number, and its code. Frequent-shopper advertisements count as plain
# ones, which keeps to the 30 promotions.
_FEATURES = np.array(
    [
        (int.from_bytes(name.encode()), code)
        for prefix in ("", "FS-")
        for code, feature in enumerate(FEATURES)
        for name in [prefix + feature]
        if len(name) <= 5
    ]
    + [(0, 0)]
)


@kernel
def parse_lines(text: Ints) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints]:
    """Return each line's start in the bytes `text`, store, week, product, promotion and units.

    A product is the digits of SY, GE, VEND and ITEM as one number.
    """
    count = 0
    for at in range(len(text) - 1):
        count += text[at] == _NEWLINE
    starts, products = np.empty(count + 1, np.int64), np.empty(count + 1, np.int64)
    stores, weeks, promotions, units = np.empty((4, count + 1), np.int32)
    at = 0
    for n in range(count + 1):
        starts[n], promotions[n], end = at, FAULTY, at + SALES_WIDTH
        if end <= len(text) and _ends_line(text, end):
            line = text[at:end]
            stores[n], weeks[n] = _number(line, _STORE), _number(line, _WEEK)
            system, generation = _number(line, _SY), _number(line, _GE)
            vendor, item = _number(line, _VEND), _number(line, _ITEM)
            products[n] = ((system * 100 + generation) * 10**5 + vendor) * 10**5 + item
            feature, display, cut = _feature(line), _number(line, _DISPLAY), _number(line, _CUT)
            sold = _number(line, _UNITS)
            units[n], signed = (sold, 0) if sold >= 0 else _negative(line)
            least = min(stores[n], weeks[n], system, generation, vendor, item, feature, signed)
            small = max(system, generation) < 100 and max(vendor, item) < 10**5
            if least >= 0 and small and 0 <= display < 3 and 0 <= cut < 2 and _is_one_line(line):
                promotions[n] = feature * 6 + display * 2 + cut
        if promotions[n] == FAULTY:
            end = at
            if _ends_line(text, at):
                promotions[n] = BLANK
        while end < len(text) and text[end] != _NEWLINE:
            end += 1
        at = end + 1
    return starts, stores, weeks, products, promotions, units


@kernel
def _ends_line(text: Ints, at: int) -> bool:
    if at < len(text) and text[at] == _RETURN:
        at += 1
    return at == len(text) or text[at] == _NEWLINE


@kernel
def _number(line: Ints, field: tuple[int, int]) -> int:
    """Read right-aligned digits, or return -1. The space before them exposes a shifted line."""
    value, begun, sound = 0, False, True
    for at in range(max(field[0] - 1, 0), field[1]):
        digit: Any = np.int64(line[at]) - _ZERO
        is_digit = (digit >= 0) & (digit <= 9)
        sound &= is_digit | (line[at] == _SPACE) & ~begun
        value, begun = 10 * value + digit * is_digit, is_digit
    return value if sound & begun else -1


@kernel
def _negative(line: Ints) -> tuple[int, int]:
    """Read UNITS with a minus sign. The second number is negative if that fails."""
    cells, at = line[_UNITS[0] - 1 : _UNITS[1]].copy(), 0
    while at < len(cells) - 1 and cells[at] == _SPACE:
        at += 1
    if cells[at] != _MINUS:
        return 0, -1
    cells[at] = _SPACE
    size = _number(cells, (0, len(cells)))
    return -size, size


@kernel
def _feature(line: Ints) -> int:
    letters, gap = 0, False
    for at in range(_FEATURE[0] - 1, _FEATURE[1]):
        if line[at] == _SPACE:
            gap = letters > 0
        elif gap or line[at] < _SPACE:
            return -1
        else:
            letters = 256 * letters + line[at]
    for n in range(len(_FEATURES)):
        if _FEATURES[n, 0] == letters:
            return _FEATURES[n, 1]
    return -1


@kernel
def _is_one_line(line: Ints) -> bool:
    """Whether no line ends within DOLLARS, the one field that is not read."""
    breaks = 0
    for at in range(_DOLLARS[0] - 1, _DOLLARS[1]):
        breaks += line[at] == _NEWLINE
    return breaks == 0

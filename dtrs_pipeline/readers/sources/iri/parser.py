"""The compiled reader of fixed-width sales lines.

A field is read as one little-endian word of eight bytes, whose digits are all checked and added up
at once. Its first character is the word's lowest byte.
"""

import numpy as np

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.compiling import kernel
from dtrs_pipeline.readers.sources.iri.format import FEATURES, SALES_FIELDS, SALES_WIDTH, WORD

# What stands in place of a promotion for a line that has no sales.
BLANK, FAULTY = -1, -2
_SPACE, _MINUS, _POINT, _ZERO, _RETURN, _NEWLINE = b" -.0\r\n"
_EACH_BYTE = 0x0101010101010101
# The fields of this many lines stay in the nearest cache.
RUN = 136
_FEATURE, _DOLLARS = SALES_FIELDS["F"], SALES_FIELDS["DOLLARS"]
_NUMBERS = tuple(
    SALES_FIELDS[name]
    for name in ("IRI_KEY", "WEEK", "SY", "GE", "VEND", "ITEM", "D", "PR", "UNITS")
)
# Each way that a feature can stand in its word, and its code. Frequent-shopper advertisements count
# as plain ones, which keeps to the 30 promotions.
_FEATURES = np.array(
    [
        (int.from_bytes((" " * indent + name).ljust(WORD).encode(), "little"), code)
        for indent in (4, 3, 5, 6, 7)
        for name, code in [
            *((feature, code) for code, feature in enumerate(FEATURES)),
            *((f"FS-{feature}", code) for code, feature in enumerate(FEATURES)),
            ("", 0),
        ]
        if indent + len(name) <= WORD
    ]
)
_NO_FEATURE = int(_FEATURES[0, 0])


def parse_lines(padded: Ints) -> Ints:
    """Return (6, lines): each line's start, store, week, product, promotion and units.

    `padded` is whole lines and `WORD` spare bytes. A product is the digits of SY, GE, VEND and
    ITEM as one number.
    """
    text = padded[:-WORD]
    # One array from NumPy, which asks for huge pages. Small ones would double the time in faults.
    fields = np.empty((6, _line_ends(text[:-1]) + 1), dtype=np.int64)
    _parse(text, np.ndarray(len(text), "<i8", padded, strides=(1,)), *fields)
    return fields


@kernel
def _line_ends(text: Ints) -> int:
    count = 0
    for at in range(len(text)):
        count += text[at] == _NEWLINE
    return count


@kernel
def _parse(
    text: Ints,
    words: Ints,
    starts: Ints,
    stores: Ints,
    weeks: Ints,
    products: Ints,
    promotions: Ints,
    units: Ints,
) -> None:
    """Work through runs of lines, so that the digits of all their fields are one vector loop."""
    at, fields = 0, np.zeros((len(_NUMBERS), RUN), np.int64)
    numbers = np.empty_like(fields)
    for first in range(0, len(starts), RUN):
        run = slice(first, first + RUN)
        at = _cut(text, words, at, starts[run], promotions[run], fields)
        _numbers(fields.reshape(-1), numbers.reshape(-1))
        _combine(
            fields, numbers, stores[run], weeks[run], products[run], promotions[run], units[run]
        )


@kernel
def _cut(text: Ints, words: Ints, at: int, starts: Ints, features: Ints, fields: Ints) -> int:
    """Find the lines from `at` on, with their features and numeric fields. Return their end."""
    for n in range(len(starts)):
        starts[n], features[n], end = at, FAULTY, at + SALES_WIDTH
        if end <= len(text) and _ends_line(text, end):
            for k in range(len(_NUMBERS)):
                fields[k, n] = _field(words, at, _NUMBERS[k])
            if not _breaks_early(words, at):
                features[n] = _feature(_field(words, at, _FEATURE))
        if features[n] == FAULTY:
            end = at
            if _ends_line(text, at):
                features[n] = BLANK
        while end < len(text) and text[np.uint64(end)] != _NEWLINE:
            end += 1
        at = end + 1
    return at


@kernel
def _breaks_early(words: Ints, line: int) -> bool:
    """Whether two short lines meet within the width of one."""
    found = _has_newline(words[np.uint64(line + SALES_WIDTH - WORD)])
    for offset in range(0, SALES_WIDTH - WORD, WORD):
        found |= _has_newline(words[np.uint64(line + offset)])
    return found


@kernel
def _numbers(words: Ints, numbers: Ints) -> None:
    for n in range(len(words)):
        numbers[n] = _number(words[n])


@kernel
def _combine(
    fields: Ints,
    numbers: Ints,
    stores: Ints,
    weeks: Ints,
    products: Ints,
    promotions: Ints,
    units: Ints,
) -> None:
    """Check each line's `numbers`, and turn its feature into its promotion."""
    for n in range(len(stores)):
        store, week, system, generation = numbers[0, n], numbers[1, n], numbers[2, n], numbers[3, n]
        vendor, item, display, cut = numbers[4, n], numbers[5, n], numbers[6, n], numbers[7, n]
        sold = numbers[8, n]
        size = sold if sold >= 0 else _number(_without_minus(fields[8, n]))
        stores[n], weeks[n], units[n] = store, week, size if sold >= 0 else -size
        products[n] = ((system * 100 + generation) * 10**5 + vendor) * 10**5 + item
        sound = (store | week | system | generation | vendor | item | display | cut | size) >= 0
        small = (max(system, generation) < 100) & (max(vendor, item) < 10**5)
        if promotions[n] >= 0:
            known = sound & small & (display < 3) & (cut < 2)
            promotions[n] = promotions[n] * 6 + display * 2 + cut if known else FAULTY


@kernel
def _ends_line(text: Ints, at: int) -> bool:
    if at < len(text) and text[np.uint64(at)] == _RETURN:
        at += 1
    return at == len(text) or text[np.uint64(at)] == _NEWLINE


@kernel
def _field(words: Ints, line: int, field: tuple[int, int]) -> int:
    """Return a field, padded with spaces. The gap before it comes too, to expose a shifted line."""
    first = max(field[0] - 1, 0)
    padding = 8 * (WORD - field[1] + first)
    return words[np.uint64(line + first)] << padding | _SPACE * _EACH_BYTE & (1 << padding) - 1


@kernel
def _number(word: int) -> int:
    """Read right-aligned digits, or return -1."""
    # This makes a space 0x00, and the digits 0x10 to 0x19.
    word ^= _SPACE * _EACH_BYTE
    value, spaces = word & 0x0F * _EACH_BYTE, ~((word >> 4 & _EACH_BYTE) * 0xFF)
    strange = word & ~(0x1F * _EACH_BYTE) | value + 6 * _EACH_BYTE & 0x10 * _EACH_BYTE
    ragged = spaces & (value | spaces + 1)
    value = value * 10 + (value >> 8) & 0x00FF00FF00FF00FF
    value = value * 100 + (value >> 16) & 0x0000FFFF0000FFFF
    value = value * 10_000 + (value >> 32) & 0xFFFFFFFF
    return -1 if (strange | ragged != 0) | (spaces == -1) else value


@kernel
def _without_minus(word: int) -> int:
    """Blank a minus sign that stands right before the digits."""
    for shift in range(0, 8 * (WORD - 1), 8):
        if word >> shift & 0xFF == _MINUS and word >> shift + 8 & 0xFF != _SPACE:
            return word ^ (_MINUS ^ _SPACE) << shift
    return word


@kernel
def _feature(word: int) -> int:
    return 0 if word == _NO_FEATURE else _rare_feature(word)


@kernel
def _rare_feature(word: int) -> int:
    for n in range(len(_FEATURES)):
        if _FEATURES[n, 0] == word:
            return _FEATURES[n, 1]
    return FAULTY


@kernel
def _has_newline(word: int) -> bool:
    word ^= _NEWLINE * _EACH_BYTE
    return (word - _EACH_BYTE & ~word) >> 7 & _EACH_BYTE != 0


@kernel
def unit_prices(text: Ints, starts: Ints, units: Ints) -> Floats:
    """Return DOLLARS over UNITS for the lines at `starts`, or NaN where there is no such price."""
    prices = np.empty(len(starts))
    for n in range(len(starts)):
        digits, scale, sign, sound = 0, 0, 1, True
        for at in range(starts[n] + _DOLLARS[0], starts[n] + _DOLLARS[1]):
            byte = text[np.uint64(at)]
            if _ZERO <= byte <= _ZERO + 9:
                digits, scale = 10 * digits + (byte - _ZERO), 10 * scale
            elif byte == _POINT:
                scale = 1
            elif byte == _MINUS:
                sign = -1
            else:
                sound &= byte == _SPACE
        blank = text[np.uint64(starts[n] + _DOLLARS[1] - 1)] == _SPACE and not digits
        known = sound and not blank and units[n] > 0
        prices[n] = sign * digits / (max(scale, 1) * units[n]) if known else np.nan
    return prices

"""The compiled reader of fixed-width sales lines.

A field is read as one little-endian word of eight bytes, whose digits are all checked and added up
at once. Its first character is the word's lowest byte.
"""

import numpy as np

from dtrs_model.arrays import Ints
from dtrs_model.lanes import kernel
from dtrs_pipeline.readers.iri.format import FEATURES, SALES_FIELDS, SALES_WIDTH

# What stands in place of a promotion for a line that has no sales.
BLANK, FAULTY = -1, -2
WORD = 8
_SPACE, _MINUS, _RETURN, _NEWLINE = b" -\r\n"
_EACH_BYTE = 0x0101010101010101
_STORE, _WEEK, _SY, _GE, _VEND, _ITEM, _UNITS, _DOLLARS, _FEATURE, _DISPLAY, _CUT = (
    SALES_FIELDS.values()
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
    at = 0
    for n in range(len(starts)):
        starts[n], promotions[n], end = at, FAULTY, at + SALES_WIDTH
        if end <= len(text) and _ends_line(text, end):
            store, week = _number(_field(words, at, _STORE)), _number(_field(words, at, _WEEK))
            system, generation = _number(_field(words, at, _SY)), _number(_field(words, at, _GE))
            vendor, item = _number(_field(words, at, _VEND)), _number(_field(words, at, _ITEM))
            display, cut = _number(_field(words, at, _DISPLAY)), _number(_field(words, at, _CUT))
            feature, sold = (
                _feature(_field(words, at, _FEATURE)),
                _number(_field(words, at, _UNITS)),
            )
            size = sold if sold >= 0 else _number(_without_minus(_field(words, at, _UNITS)))
            stores[n], weeks[n], units[n] = store, week, size if sold >= 0 else -size
            products[n] = ((system * 100 + generation) * 10**5 + vendor) * 10**5 + item
            sound = (store | week | system | generation | vendor | item | feature | size) >= 0
            small = max(system, generation) < 100 and max(vendor, item) < 10**5
            # DOLLARS is not read, so two short lines could meet within it.
            dollars = np.uint64(at + _DOLLARS[0])
            broken = text[dollars - np.uint64(1)] == _NEWLINE or _has_newline(words[dollars])
            if sound and small and 0 <= display < 3 and 0 <= cut < 2 and not broken:
                promotions[n] = feature * 6 + display * 2 + cut
        if promotions[n] == FAULTY:
            end = at
            if _ends_line(text, at):
                promotions[n] = BLANK
        while end < len(text) and text[np.uint64(end)] != _NEWLINE:
            end += 1
        at = end + 1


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
    return -1 if strange | ragged or spaces == -1 else value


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
    return -1


@kernel
def _has_newline(word: int) -> bool:
    word ^= _NEWLINE * _EACH_BYTE
    return (word - _EACH_BYTE & ~word) >> 7 & _EACH_BYTE != 0

"""Numbers as people write them, with either decimal mark."""

import polars as pl

from dtrs_pipeline.settings import DecimalMark

OTHER_MARK: dict[DecimalMark, DecimalMark] = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009'\u2019"
# One mark and three digits: a thousand and something, or one and a bit.
_EITHER = r"^[1-9]\d{0,2}[.,]\d{3}$"
# A currency's sign or code, and the space around it.
FLAGS = dict.fromkeys(("true", "yes", "y", "t"), 1.0)
FLAGS |= dict.fromkeys(("false", "no", "n", "f"), 0.0)
MISSING = ("na", "n/a", "nan", "null", "#n/a")
CURRENCY = r"\s*(?:\p{Sc}|\b[A-Z]{3}\b)\s*"
# How accounts write zero.
DASH = r"^\s*[-\u2212\u2013\u2014]{1,2}\s*$"
_PIECES = (
    r"(?i)(\d)\s*(?:x|pcs?|pieces?|ea|each|nos?|units?|days?|st|stk|stück|szt|uds?|un|pz"
    r"|шт|个|件|個)\.?$"
)


def _bare(texts: pl.Series) -> pl.Series:
    """Read a dash as 0, and `3 pcs` as 3."""
    return texts.str.normalize("NFKC").str.replace(DASH, "0").str.replace(_PIECES, "${1}")


def as_numbers(texts: pl.Series, decimal: DecimalMark) -> pl.Series:
    """Read `texts`. What is not a finite number in this style becomes null."""
    if decimal == "." and (plain := texts.cast(pl.Float64, strict=False)).count() == texts.count():
        return finite(plain)
    distinct = texts.unique().drop_nulls()
    size, negative = _unsigned(_bare(distinct))
    digits = size.str.replace_all(f"[{OTHER_MARK[decimal]}{_SPACES}]", "").str.replace(",", ".")
    numbers = digits.cast(pl.Float64, strict=False) * (1 - 2 * negative.cast(pl.Int8))
    numbers = finite(numbers.set(~size.str.contains(_grammar(decimal)), None))
    return texts.replace_strict(distinct, numbers, default=None, return_dtype=pl.Float64)


def finite(numbers: pl.Series) -> pl.Series:
    sound = numbers.is_finite()
    return numbers if sound.all() else numbers.set(~sound.fill_null(True), None)


def proven_marks(texts: pl.Series) -> list[DecimalMark]:
    """Return the decimal marks that some of `texts` can only be read with, the commoner first."""
    size = _unsigned(_bare(texts))[0]
    point, comma = (size.str.contains(_grammar(mark)) for mark in OTHER_MARK)
    only = (int((point & ~comma).sum()), int((comma & ~point).sum()))
    counts = dict(zip(OTHER_MARK, only, strict=True))
    return sorted((mark for mark in counts if counts[mark]), key=lambda mark: -counts[mark])


def doubtful(texts: pl.Series) -> pl.Series:
    """Return those of `texts` whose value depends on the decimal mark, without their sign."""
    size = _unsigned(_bare(texts))[0]
    return size.filter(size.str.contains(_EITHER))


def likely_mark(texts: pl.Series, usual: DecimalMark | None) -> DecimalMark | None:
    """Judge a column in which every mark is followed by three digits. `usual` is the format's."""
    size, unclear = _unsigned(texts)[0], doubtful(texts)
    marks = [mark for mark in OTHER_MARK if unclear.str.contains(mark, literal=True).any()]
    if len(marks) != 1:
        return usual
    mark, bare = marks[0], size.filter(size.str.contains(r"^\d+$"))
    # Whoever groups thousands would have grouped these too.
    if (bare.str.len_bytes() > 3).any():
        return mark
    # Whoever writes 12 without decimals would not write 1.2 as 1.200.
    if len(bare) and unclear.str.ends_with("0").any():
        return None if mark == usual else OTHER_MARK[mark]
    return usual


def _grammar(decimal: DecimalMark) -> str:
    group = f"[{OTHER_MARK[decimal]}{_SPACES}]"
    # Groups of three, or India's groups of two before the last.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"^(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?$"


def _unsigned(texts: pl.Series) -> tuple[pl.Series, pl.Series]:
    """Take off a sign: brackets, or a minus before or after."""
    texts, minus = texts.str.strip_chars(), "[-\u2212\u2013]"
    negative = rf"^(?:\(\s*(.*?)\s*\)|{minus}\s*(.*)|(.*?)\s*{minus})$"
    size = texts.str.replace(rf"{negative}|^\+(.*)$", "${1}${2}${3}${4}")
    return size, texts.str.contains(negative)

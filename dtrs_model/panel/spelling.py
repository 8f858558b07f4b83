"""Ids that differ only in case or spacing, such as `Deep` and `deep`."""

from collections.abc import Iterable, Mapping

import polars as pl

# The spellings that a notice lists, so that it stays a line or two.
MOST_SHOWN = 5


def folded(names: pl.Series) -> pl.Series:
    """Drop case, spaces, the width of letters, and a full stop that ends a word."""
    bare = names.str.normalize("NFKC").str.to_lowercase().str.replace_all(r"\s", "")
    return bare.str.replace(r"(\p{L})\.$", "${1}")


def known_spellings(names: pl.Series, known: Iterable[str]) -> dict[str, str]:
    """Map each of `names` that is not `known`, but is spelt like just one that is, to that one."""
    ids = pl.Series("known", list(known), pl.String).unique()
    distinct = names.unique().drop_nulls().sort()
    new = distinct.filter(~distinct.is_in(ids.implode()))
    if new.is_empty():
        return {}
    table = ids.to_frame().with_columns(key=folded(ids)).filter(pl.col("key").is_unique())
    matches = pl.DataFrame({"name": new, "key": folded(new)}).join(
        table, "key", maintain_order="left"
    )
    return dict(matches["name", "known"].iter_rows())


def respelled(
    rows: pl.DataFrame, spellings: Mapping[str, Iterable[str]]
) -> tuple[pl.DataFrame, list[str]]:
    """Give the columns of `rows` the sales' `spellings`. Return notices too."""
    notices = []
    for name in (name for name in spellings if name in rows.columns):
        if changes := known_spellings(rows[name], spellings[name]):
            rows = rows.with_columns(pl.col(name).replace(changes))
            notices.append(spelling_notice(name, changes))
    return rows, notices


def spelling_notice(column: str, changes: Mapping[str, str]) -> str:
    """Tell the user which values were respelt."""
    shown = [f"{old!r} as {new!r}" for old, new in list(changes.items())[:MOST_SHOWN]]
    if len(changes) > MOST_SHOWN:
        shown.append("...")
    return (
        f"{len(changes):,} value(s) of {column} differ from a known one only in case, spacing or a "
        f"full stop, and are read as that: {', '.join(shown)}"
    )

"""Attributes: columns that are fixed for a product or a store, such as a brand or a floor area."""

from collections.abc import Iterable, Sequence

import polars as pl

from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import DataFrameOrQuery, streamed, text_of, to_lazy
from dtrs_model.panel.layout import NO_DRIVERS, PRICES, REQUIRED, STANDARD_MODES

# For `store` and `product`, a row for each member: its id, and its attributes as text.
AttributeTables = dict[str, pl.DataFrame]
# A description may be reworded, or a store extended. But if over this share of the members have
# several values, the column is no attribute of theirs. Set by judgement.
MOST_CHANGED = 0.5


def check_attributes(names: Iterable[str], drivers: Iterable[str]) -> None:
    """Refuse names that have another part to play."""
    taken = {*STANDARD_MODES, *STANDARD_MODES.values(), *REQUIRED, *NO_DRIVERS, "revenue"}
    for name in names:
        if not isinstance(name, str) or not name or name in taken:
            raise InputError(
                f"{name!r} cannot name an attribute, since dtrs has its own use for that name. "
                "Leave it out, or rename the column."
            )
        if name in drivers and name not in PRICES:
            raise InputError(f"{name} is both a driver and an attribute. Keep it as one of them.")


def read_attributes(table: DataFrameOrQuery, names: Sequence[str]) -> AttributeTables:
    """Tell whose attribute each column is, and give each member its latest value.

    Prices must be there too, but the model follows them by itself.
    """
    rows = to_lazy(table, ["store", "product", "date", *names])
    tables: AttributeTables = {}
    for name in (name for name in names if name not in PRICES):
        by_mode = {mode: _values(rows, mode, name) for mode in ("product", "store")}
        if by_mode["product"].is_empty():
            raise InputError(f"The attribute {name} has no values. Fill it in, or leave it out.")
        mode = owner_of(name, by_mode)
        latest = by_mode[mode].unique(mode, keep="last", maintain_order=True)
        tables[mode] = joined(tables[mode], latest) if mode in tables else latest
    return tables


def owner_of(name: str, by_mode: dict[str, pl.DataFrame]) -> str:
    """Return the mode of which the fewest members have several values, by its distinct pairs."""
    changed = {
        mode: pairs.group_by(mode).len().select((pl.col("len") > 1).mean()).item()
        for mode, pairs in by_mode.items()
    }
    mode = min(changed, key=changed.__getitem__)
    if changed[mode] > MOST_CHANGED:
        shares = " and ".join(f"{share:.0%} of the {mode}s" for mode, share in changed.items())
        raise InputError(
            f"{name} is no attribute, since {shares} have several values of it. If it changes over "
            "time and is known ahead, give it as a driver."
        )
    return mode


def joined(first: pl.DataFrame, second: pl.DataFrame) -> pl.DataFrame:
    """Join two tables of one mode. Where both have a value, that of the `second` counts."""
    mode = first.columns[0]
    both = pl.concat([first, second], how="diagonal")
    return both.group_by(mode).agg(pl.all().drop_nulls().last()).sort(mode)


def cell_text(name: str, dtype: pl.DataType) -> pl.Expr:
    """Read an attribute as text, which is null where the cell is empty."""
    return text_of(name, dtype).str.strip_chars().replace("", None)


def _values(rows: pl.LazyFrame, mode: str, name: str) -> pl.DataFrame:
    """Return the distinct pairs of a member and a value, with each member's latest last."""
    pairs = streamed(rows.group_by(mode, name).agg(pl.max("date")))
    pairs = pairs.with_columns(
        text_of(mode, pairs.schema[mode]), cell_text(name, pairs.schema[name])
    )
    pairs = pairs.drop_nulls().sort(mode, "date", name).drop("date")
    return pairs.unique(keep="last", maintain_order=True)

"""Users' tables on the way in and out: pandas or Polars, checked with clear errors."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import polars as pl

from dtrs_model.errors import InputError

# A pandas or a Polars data frame. Methods return the kind that they were given.
Table = TypeVar("Table")


def to_polars(table: Any, required: Sequence[str], optional: Sequence[str] = ()) -> pl.DataFrame:
    """Return the named columns of a pandas or Polars data frame."""
    if not isinstance(table, pl.DataFrame) and not hasattr(table, "iloc"):
        raise InputError(f"Expected a pandas or Polars data frame, not {type(table).__name__}.")
    if missing := [name for name in required if name not in table.columns]:
        raise InputError(
            f"The table lacks the column(s) {missing}. It has {list(table.columns)}. "
            "Add or rename them."
        )
    names = list(dict.fromkeys(name for name in (*required, *optional) if name in table.columns))
    return table.select(names) if isinstance(table, pl.DataFrame) else pl.from_pandas(table[names])


def with_results(table: Table, results: pl.DataFrame) -> Table:
    """Add columns to the caller's table, keeping its kind, row order and index."""
    if isinstance(table, pl.DataFrame):
        return table.with_columns(results)  # type: ignore[return-value]
    return table.assign(**{c.name: c.to_numpy() for c in results})  # type: ignore[attr-defined]


def as_text(column: pl.Series) -> pl.Series:
    """Return ids or labels as text, leaving dictionary-encoded text as compact as it is."""
    if isinstance(column.dtype, pl.Categorical | pl.Enum):
        return column
    if column.dtype.is_float():
        # pandas turns whole numbers into floats as soon as one is missing.
        column = column.fill_nan(None)
        if (column == column.round()).all():
            column = column.cast(pl.Int64, strict=False)
    return column.cast(pl.String)


def refuse(rows: pl.DataFrame, faulty: pl.Expr, fault: str, fix: str) -> None:
    """Raise if any row is `faulty`, with the count and the first few."""
    if count := rows.select(faulty.sum()).item():
        examples = rows.with_row_index("row #").filter(faulty).head(3)
        raise InputError(f"{count:,} row(s) {fault}:\n{list_rows(examples)}\n{fix}")


def refuse_blanks(rows: pl.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        refuse(rows, pl.col(name).is_null(), f"have no {name}", "Fill it in or drop the rows.")


def refuse_non_numbers(rows: pl.DataFrame, name: str) -> None:
    if not rows[name].dtype.is_numeric():
        raise InputError(f"The column {name!r} holds {rows[name].dtype}. Convert it to numbers.")
    faulty = ~pl.col(name).cast(pl.Float64).is_finite().fill_null(False)
    refuse(rows, faulty, f"have no finite {name}", "Fill it in or drop the rows.")


def refuse_repeats(rows: pl.DataFrame, keys: Sequence[str]) -> None:
    fault = f"share their {', '.join(keys)} with another row"
    refuse(rows, pl.len().over(keys) > 1, fault, "Sum them into one row, or drop the copies.")


def list_rows(rows: pl.DataFrame) -> str:
    """Write rows one to a line, as `name=value` pairs."""
    return "\n".join(
        "  " + ", ".join(f"{name}={value}" for name, value in row.items())
        for row in rows.iter_rows(named=True)
    )

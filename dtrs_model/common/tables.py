"""Users' tables on the way in and out: pandas or Polars, checked with clear errors.

Training tables are read as lazy queries, a batch at a time, so that text ids are never all held.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union

import numpy as np
import polars as pl

from dtrs_model.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A pandas or a Polars data frame. It is a `Union` since `|` would have to import pandas.
DataFrame: TypeAlias = Union[pl.DataFrame, "pd.DataFrame"]
# Either of those, where the result is of the kind that was given.
Table = TypeVar("Table", bound=DataFrame)
# Either of those or a Polars query, where the order of the rows does not matter.
DataFrameOrQuery: TypeAlias = DataFrame | pl.LazyFrame
# A Polars data frame or query, as the library has them inside.
Frame = pl.DataFrame | pl.LazyFrame

# The rows of a query that are held at once. It trades memory against the cost of each batch.
BATCH_ROWS = 500_000
# How many faulty rows an error message shows.
EXAMPLE_ROWS = 3


def is_pandas(table: Any) -> bool:
    return hasattr(table, "iloc")


def column_names(table: Any) -> list[str]:
    if not isinstance(table, Frame) and not is_pandas(table):
        raise InputError(f"Expected a pandas or Polars data frame, not {type(table).__name__}.")
    return list(table.columns if is_pandas(table) else table.collect_schema())


def to_lazy(table: Any, required: Sequence[str], optional: Sequence[str] = ()) -> pl.LazyFrame:
    """Return the named columns of a pandas or Polars data frame, or of a Polars query."""
    present = column_names(table)
    if missing := [name for name in required if name not in present]:
        raise InputError(
            f"The table lacks the column(s) {missing}. It has {present}. Add or rename them."
        )
    names = list(dict.fromkeys(name for name in (*required, *optional) if name in present))
    if is_pandas(table):
        return pl.LazyFrame([_from_pandas(table[name]) for name in names])
    return table.lazy().select(names)


def _from_pandas(column: Any) -> pl.Series:
    if str(column.dtype).startswith("period"):
        column = column.dt.to_timestamp()
    try:
        return pl.from_pandas(column)  # type: ignore[return-value]
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The column {column.name!r} mixes types ({error}). Convert it to one, such as text."
        ) from error


def to_polars(table: Any, required: Sequence[str], optional: Sequence[str] = ()) -> pl.DataFrame:
    """Return the named columns of a table whose row order matters."""
    if isinstance(table, pl.LazyFrame):
        raise InputError("A query has no fixed row order. Collect it first.")
    return to_lazy(table, required, optional).collect()


def with_results(table: Table, results: pl.DataFrame) -> Table:
    """Add columns to the caller's table, keeping its kind, row order and index."""
    if isinstance(table, pl.DataFrame):
        return table.with_columns(results)  # type: ignore[return-value]
    return table.assign(**{c.name: c.to_numpy() for c in results})


def streamed(query: pl.LazyFrame) -> pl.DataFrame:
    """Run a query without holding all of its input."""
    return query.collect(engine="streaming")


def value_of(rows: Frame, summary: pl.Expr) -> Any:
    """Return the single value of a `summary`, such as a count or a maximum."""
    return streamed(rows.lazy().select(summary)).item()


def batches(rows: pl.LazyFrame, size: int | None = None) -> Iterator[pl.DataFrame]:
    return iter(rows.collect_batches(chunk_size=size or BATCH_ROWS, engine="streaming"))


def to_arrays(
    rows: pl.LazyFrame, convert: Callable[[pl.DataFrame], Mapping[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Convert `rows` a batch at a time, straight into whole arrays."""
    count = value_of(rows, pl.len())
    done = 0
    arrays: dict[str, np.ndarray] = {}
    for batch in batches(rows):
        first = done
        done += len(batch)
        if done > count:
            break
        for name, values in convert(batch).items():
            if name not in arrays:
                arrays[name] = np.empty(count, values.dtype)
            arrays[name][first:done] = values
    if done != count:
        raise InputError("The query gives other rows each time that it runs. Collect it first.")
    return arrays


def text_of(name: str, dtype: pl.DataType) -> pl.Expr:
    """Read a column of ids or labels as text."""
    column = pl.col(name)
    if not dtype.is_float():
        return column.cast(pl.String)
    # pandas turns whole numbers into floats as soon as one is missing.
    whole = pl.when(column == column.round()).then(column.cast(pl.Int64, strict=False))
    return pl.coalesce(whole.cast(pl.String), column.fill_nan(None).cast(pl.String))


def as_text(column: pl.Series) -> pl.Series:
    """Return ids or labels as text, as `text_of` reads them."""
    if column.dtype == pl.String:
        return column
    return column.to_frame("id").select(text_of("id", column.dtype))["id"].alias(column.name)


def plain_text(table: pl.DataFrame) -> pl.DataFrame:
    """Spell out ids that are held as an `Enum`."""
    return table.cast({pl.selectors.enum(): pl.String})


def refuse(rows: Frame, faulty: pl.Expr, fault: str, fix: str) -> None:
    """Raise if any row is `faulty`, with the count and the first few."""
    if count := value_of(rows, faulty.sum()):
        examples = streamed(rows.lazy().with_row_index("row #").filter(faulty).head(EXAMPLE_ROWS))
        raise InputError(f"{count:,} row(s) {fault}:\n{list_rows(examples)}\n{fix}")


def refuse_blanks(rows: Frame, names: Iterable[str]) -> None:
    for name in names:
        column = pl.col(name)
        if rows.collect_schema()[name].is_float():
            column = column.fill_nan(None)
        refuse(rows, column.is_null(), f"have no {name}", "Fill it in or drop the rows.")


def refuse_non_numbers(rows: Frame, name: str) -> None:
    dtype = rows.collect_schema()[name]
    if not dtype.is_numeric():
        raise InputError(f"The column {name!r} holds {dtype}. Convert it to numbers.")
    faulty = ~pl.col(name).cast(pl.Float64).is_finite().fill_null(False)
    refuse(rows, faulty, f"have no finite {name}", "Fill it in or drop the rows.")


def refuse_repeats(rows: Frame, keys: Sequence[str]) -> None:
    fault = f"share their {', '.join(keys)} with another row"
    refuse(rows, pl.len().over(keys) > 1, fault, "Sum them into one row, or drop the copies.")


def list_rows(rows: pl.DataFrame) -> str:
    """Write rows one to a line, as `name=value` pairs."""
    return "\n".join(
        "  " + ", ".join(f"{name}={_short(value)}" for name, value in row.items())
        for row in rows.iter_rows(named=True)
    )


def _short(value: Any) -> Any:
    """Round a float to four decimals, unless it is so small that little would be left of it."""
    return round(value, 4) if isinstance(value, float) and abs(value) > 1e-3 else value

"""A contract's rules in plain Polars, for `dtrs inspect` and the later parts of a large table.

Great Expectations takes seconds to import, and milliseconds for each rule of each part. A test
holds the two to the same verdicts.
"""

from datetime import datetime
from typing import Any

import polars as pl

from dtrs_pipeline.gates.contracts import Rule


def offending_rows(
    table: pl.DataFrame, rule: Rule, thresholds: dict[str, float]
) -> list[int] | None:
    """Return the places of the rows that break `rule`, or None for a kind not known here."""
    arguments: dict[str, Any] = {
        name: thresholds[value["$PARAMETER"]] if isinstance(value, dict) else value
        for name, value in rule["kwargs"].items()
    }
    column = table[arguments.pop("column")]
    options = set(arguments)
    # To pandas, and so to Great Expectations, NaN is an empty cell.
    if column.dtype.is_float() and column.is_nan().any():
        column = column.fill_nan(None)
    match rule["type"].removeprefix("expect_column_values_to_"):
        case "not_be_null" if not options:
            masks = [column.is_null()] if column.null_count() else []
        case "be_in_set" if options == {"value_set"}:
            column = column.cast(pl.String) if column.dtype == pl.Enum else column
            allowed = pl.Series(arguments["value_set"]).cast(column.dtype)
            masks = [~column.is_in(allowed.implode())]
        case "be_between" if options <= {"min_value", "max_value", "strict_min", "strict_max"}:
            masks = _out_of_range(column, arguments)
        case _:
            return None
    return sorted({place for mask in masks if mask.any() for place in mask.arg_true()})


def _out_of_range(column: pl.Series, arguments: dict[str, Any]) -> list[pl.Series]:
    """Return a mask of the values beyond each bound that is given."""
    low = _bound(arguments.get("min_value"))
    high = _bound(arguments.get("max_value"))
    masks = []
    if low is not None:
        masks.append(column <= low if arguments.get("strict_min") else column < low)
    if high is not None:
        masks.append(column >= high if arguments.get("strict_max") else column > high)
    return masks


def _bound(value: Any) -> Any:
    return value.date() if isinstance(value, datetime) else value

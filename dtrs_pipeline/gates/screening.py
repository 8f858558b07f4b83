"""A contract's rules in plain Polars, for `dtrs inspect` and the later parts of a large table.

Great Expectations takes seconds to import, and 20 ms for each rule of each part. A test holds the
two to the same verdicts.
"""

from datetime import datetime
from typing import Any

import polars as pl


def offending_rows(
    table: pl.DataFrame, rule: Any, thresholds: dict[str, float]
) -> list[int] | None:
    """Return the places of the rows that break `rule`, or None for a kind not known here."""
    given: dict[str, Any] = {
        name: thresholds[value["$PARAMETER"]] if isinstance(value, dict) else value
        for name, value in rule["kwargs"].items()
    }
    column, options = table[given.pop("column")], set(given)
    if column.dtype.is_float() and column.is_nan().any():
        column = column.fill_nan(None)
    broken = []
    match rule["type"].removeprefix("expect_column_values_to_"):
        case "not_be_null" if not options:
            broken = [column.is_null()] if column.null_count() else []
        case "be_in_set" if options == {"value_set"}:
            column = column.cast(pl.String) if column.dtype == pl.Enum else column
            broken = [~column.is_in(pl.Series(given["value_set"]).cast(column.dtype).implode())]
        case "be_between" if options <= {"min_value", "max_value", "strict_min", "strict_max"}:
            if (low := _bound(given.get("min_value"))) is not None:
                broken.append(column <= low if given.get("strict_min") else column < low)
            if (high := _bound(given.get("max_value"))) is not None:
                broken.append(column >= high if given.get("strict_max") else column > high)
        case _:
            return None
    return sorted({place for each in broken if each.any() for place in each.arg_true()})


def _bound(value: Any) -> Any:
    return value.date() if isinstance(value, datetime) else value

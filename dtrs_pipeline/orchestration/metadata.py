"""What the Dagster UI shows about a table."""

from typing import Any

import dagster as dg
import polars as pl

from dtrs_pipeline.gates.contracts import Contract
from dtrs_pipeline.gates.validation import Breach

PREVIEW_ROWS = 15


def column_schema(contract: Contract, table: pl.DataFrame | None = None) -> dg.TableSchema:
    """Describe a contract's columns, or exactly those of a `table` that passed it."""
    columns = []
    for name in contract.columns if table is None else table.columns:
        if known := contract.columns.get(name):
            limits = dg.TableColumnConstraints(nullable=known.nullable)
            columns.append(dg.TableColumn(name, known.type, known.description, limits))
        elif table is not None:
            columns.append(
                dg.TableColumn(name, "number" if table[name].dtype.is_numeric() else "text")
            )
    return dg.TableSchema(columns)


def markdown_table(table: pl.DataFrame) -> str:
    lines = [table.columns, ["---"] * table.width]
    lines += [list(map(_cell, row)) for row in table.head(PREVIEW_ROWS).iter_rows()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def describe_breaches(breaches: list[Breach]) -> dg.MetadataValue:
    sections = (
        f"**{breach.rule}**: broken by {breach.count:,} row(s). {breach.fix}\n\n"
        + markdown_table(breach.examples)
        for breach in breaches
    )
    return dg.MetadataValue.md("\n\n".join(sections))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    text = " ".join(str("" if value is None else value).split())
    # Ids are users' text, and must not turn into links, images or table borders.
    return "".join(f"\\{c}" if c in "\\`*_[]<>|!" else c for c in text)

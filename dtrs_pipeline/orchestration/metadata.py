"""What the Dagster UI shows about a table."""

from typing import Any

import dagster as dg
import polars as pl

from dtrs_pipeline.gates.contracts import Contract
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.runner.summary import PREVIEW_ROWS


def column_schema(contract: Contract, table: pl.DataFrame | None = None) -> dg.TableSchema:
    """Describe a contract's columns, or exactly those of a `table` that passed it."""
    columns = []
    for name in contract.columns if table is None else table.columns:
        if spec := contract.columns.get(name):
            constraints = dg.TableColumnConstraints(nullable=spec.nullable)
            columns.append(dg.TableColumn(name, spec.type, spec.description, constraints))
        elif table is not None:
            kind = "number" if table[name].dtype.is_numeric() else "text"
            columns.append(dg.TableColumn(name, kind))
    return dg.TableSchema(columns)


def column_lineage(contract: Contract, assets: dict[str, dg.AssetKey]) -> dict[str, Any]:
    """Give each column's sources in Dagster's own form, and as a table, which its UI can show."""
    lines = ["| column | made from |", "| --- | --- |"]
    dependencies: dict[str, list[dg.TableColumnDep]] = {}
    for name, spec in contract.columns.items():
        lines.append(f"| {name} | {_cell(', '.join(spec.sources))} |")
        for source in spec.sources:
            asset, _, column = source.partition(".")
            if asset in assets:
                dependencies.setdefault(name, []).append(dg.TableColumnDep(assets[asset], column))
    return {
        "column lineage": dg.MetadataValue.md("\n".join(lines)),
        "dagster/column_lineage": dg.TableColumnLineage(dependencies),
    }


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

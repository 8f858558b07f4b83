"""`dtrs inspect`: run the stages that read the data in a scratch workspace, and describe it."""

import sys
from pathlib import Path
from typing import Any

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.layout import PAID_PRICE, Layout
from dtrs_model.panel.splits import split_periods
from dtrs_pipeline.cli.display import results, show_notice
from dtrs_pipeline.cli.options import notice_unused_settings, with_sales
from dtrs_pipeline.cli.questions import Answers
from dtrs_pipeline.cli.scratch import sales_read
from dtrs_pipeline.readers.panel.survey import check_plan
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.runner.task import table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import extracts_of
from dtrs_pipeline.stages.data.labels import MEMBER_LABELS, sales_in_brief
from dtrs_pipeline.stages.data.panel import panel_file, panel_months, whole_panel
from dtrs_pipeline.stages.exports import without_formulas
from dtrs_pipeline.workspace.folder import Workspace

# These stop a run. Whoever then inspects the file needs to see its rows, beside the warning.
LENIENT_GATES = {gate: {"action": "warn"} for gate in ("partial_delivery", "implausible_units")}
DERIVED = {"exposure": "the dates", PAID_PRICE: "the prices and units"}


def inspect_data(
    sales: dict[str, Any],
    config: Path | None,
    chosen: dict[str, Any],
    answers: Answers,
    print_rows: bool,
) -> None:
    if config is None:
        notice_unused_settings()
    settings = Settings.read(config) if config else Settings()
    settings = with_sales(settings, sales).updated(forecast=chosen)
    settings = settings.updated(gates=LENIENT_GATES)
    with sales_read(settings, answers, may_be_short=print_rows) as workspace:
        settings = workspace.settings()
        coverage = extracts_of(workspace).coverage
        check_plan(settings, find_sources(settings), coverage)
        (_print_rows if print_rows else _describe)(workspace)
        try:
            split_periods(coverage.dates, coverage.calendar.period, horizon=1)
        except InputError as error:
            # The rows of a short file are worth having, though no run can use them alone.
            if not print_rows:
                raise
            show_notice(f"A run would stop here. {error}")


def _print_rows(workspace: Workspace) -> None:
    for number, month in enumerate(panel_months(workspace)):
        rows = without_formulas(pl.scan_parquet(workspace / panel_file(month), glob=False))
        sys.stdout.buffer.write(rows.collect().write_csv(include_header=number == 0).encode())


def _describe(workspace: Workspace) -> None:
    extracts, panel = extracts_of(workspace), whole_panel(workspace)
    sources, names = find_sources(extracts.settings), panel.collect_schema().names()
    layout, origins = Layout.of(names, extracts.settings.context_modes), sources[0].columns()
    lines, count = extracts.ledger["lines"].sum(), panel.select(pl.len()).collect().item()
    results.print(f"{len(sources):,} file(s) with {lines:,} {extracts.grain} lines")
    results.print(
        f"{count:,} {extracts.calendar.adjective} rows with {sales_in_brief(workspace)}\n"
    )
    for name in names:
        origin = origins.get(name) or DERIVED.get(name, "a lookup")
        values = pl.Series(dtype=pl.String)
        if name in MEMBER_LABELS:
            values = table_of(workspace, MEMBER_LABELS[name])[name]
        elif name in (*layout.ids, *layout.labels):
            values = panel.select(pl.col(name).unique().drop_nulls().sort()).collect().to_series()
        detail = f"{len(values):,}: {', '.join(values.head(3))}" if len(values) else ""
        more = ", ..." if len(values) > 3 else ""
        results.print(f"{name:<16} from {origin:<31} {detail}{more}".rstrip())

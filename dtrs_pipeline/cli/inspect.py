"""`dtrs inspect`: run the stages that read the data in a scratch workspace, and describe it."""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.layout import PAID_PRICE, Layout
from dtrs_model.panel.splits import split_periods
from dtrs_pipeline.cli.display import results, show_notice
from dtrs_pipeline.cli.options import notice_unused_settings, with_sales
from dtrs_pipeline.cli.questions import Answers, UnansweredError, answered, columns_in
from dtrs_pipeline.gates.validation import GateError
from dtrs_pipeline.readers.panel.survey import check_plan
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.runner.listener import Listener
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.runner.task import table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of
from dtrs_pipeline.stages.data.labels import MEMBER_LABELS, sales_in_brief
from dtrs_pipeline.stages.data.mapping import with_mapping
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_file, panel_months, whole_panel
from dtrs_pipeline.stages.exports import without_formulas
from dtrs_pipeline.workspace.folder import Workspace

# These stop a run. Whoever then inspects the file needs to see its rows, beside the warning.
LENIENT_GATES = {gate: {"action": "warn"} for gate in ("partial_delivery", "implausible_units")}
DERIVED = {"exposure": "the dates", PAID_PRICE: "the prices and units"}


class _Notices(Listener):
    def __init__(self, notices: list[str]) -> None:
        self.notices = notices

    def notice(self, message: str) -> None:
        self.notices.append(message)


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
    settings = with_sales(settings, sales).updated(cluster={"address": None}, forecast=chosen)
    settings = settings.updated(gates=LENIENT_GATES)
    with TemporaryDirectory(prefix="dtrs-") as scratch:
        workspace = Workspace.create(Path(scratch))
        notices: list[str] = []
        try:
            answered(partial(_read, workspace, settings, print_rows, notices), answers)
        except UnansweredError:
            # They would speak of a reading that nobody has chosen.
            notices.clear()
            raise
        finally:
            for notice in notices:
                show_notice(notice)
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


def _read(
    workspace: Workspace,
    settings: Settings,
    may_be_short: bool,
    notices: list[str],
    answers: Answers,
) -> None:
    """Run the stages that read the sales, and put what they say in place of earlier `notices`."""
    notices.clear()
    workspace.save_settings(with_mapping(settings.with_values(answers), columns_in(answers)))
    try:
        for stage in (RAW_EXTRACTS, MONTHLY_PANEL, *MEMBER_LABELS.values()):
            StageRun(stage, workspace, _Notices(notices), quick_gates=True).run()
    except GateError as error:
        data = settings.input.database or settings.input.data
        raise InputError(f"A run on {data} would stop here.\n{error}") from None
    if not may_be_short:
        coverage = extracts_of(workspace).coverage
        coverage.ask_for_a_shorter_period(len(coverage.dates))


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

"""The report: its evidence gathered from the other stages, and its page checked."""

import re
from functools import partial

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.common.workers import on_a_worker
from dtrs_model.evaluation import review
from dtrs_model.forecasting.fitting import PRESETS
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.gates.validation import Breach
from dtrs_pipeline.readers.sources.iri.format import PROMOTION_NAMES
from dtrs_pipeline.report.base_period import BasePeriod
from dtrs_pipeline.report.evidence import Evidence
from dtrs_pipeline.report.explorer import held_nodes
from dtrs_pipeline.report.groupings import ITEM, NAMES
from dtrs_pipeline.report.planner import MOST_ADJUSTMENTS, linked_items, planner_report
from dtrs_pipeline.report.shell import with_library
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary, read_summary
from dtrs_pipeline.runner.task import Task, scan_table_of, table_of
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of, line_counts
from dtrs_pipeline.stages.data.labels import LABELS, SUMS, descriptions_of, sales_in_brief
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.data.sales import sales_of
from dtrs_pipeline.stages.data.splits import SPLIT
from dtrs_pipeline.stages.decisions.effects import DRIVER_EFFECTS, ELASTICITIES
from dtrs_pipeline.stages.decisions.past_promotions import PAST_PROMOTIONS
from dtrs_pipeline.stages.decisions.promotions import MEAN_LIFTS, PROMOTION_RANKING
from dtrs_pipeline.stages.decisions.recommendations import RECOMMENDATIONS, backtest_of_lists
from dtrs_pipeline.stages.forecasts.demand import DEMAND
from dtrs_pipeline.stages.forecasts.forecasts import FORECASTS
from dtrs_pipeline.stages.forecasts.set_aside import SET_ASIDE
from dtrs_pipeline.stages.model.published_fit import TUNED_MODEL, tuned_model_file
from dtrs_pipeline.stages.model.testing import TEST_EVALUATION
from dtrs_pipeline.stages.review.demand_accuracy import DEMAND_ACCURACY
from dtrs_pipeline.stages.review.exceptions import EXCEPTIONS
from dtrs_pipeline.stages.review.exploring import explored
from dtrs_pipeline.stages.review.overview import OVERVIEW, base_period
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace

# The stages whose warnings and notices bear on how far the forecast can be trusted.
WATCHED = (
    RAW_EXTRACTS,
    MONTHLY_PANEL,
    *LABELS,
    SPLIT["test"],
    TEST_EVALUATION,
    TUNED_MODEL,
    ELASTICITIES,
    FORECASTS,
    ADJUSTMENTS,
    DEMAND,
)
# Escaped text has no "<", so these can only be tags.
OUTSIDE = re.compile(r'<[^<>]*\s(?:src|srcset|href)="(?!data:|#)')


def write_report(task: Task) -> Summary:
    own = planner_report(_evidence(task))
    parts = re.findall(r'<section id="(\w+)".*?>(.*?)</section>', own, re.DOTALL)
    sections = pl.DataFrame(
        {"section": name, "bytes": len(text.encode()), "charts": text.count('class="chart"')}
        for name, text in parts
    )
    size = task.draft().write_bytes(with_library(own))
    task.gate(sections, page_bytes=len(own.encode()), outside_references=len(OUTSIDE.findall(own)))
    return Summary.of(sections, bytes=size)


def _evidence(task: Task) -> Evidence:
    workspace = task.workspace
    settings = task.settings
    extracts = extracts_of(workspace)
    model = tuned_model_file(task)
    base = base_period(workspace)
    past = list(panel_periods(workspace))
    overview = table_of(workspace, OVERVIEW)
    exceptions = table_of(workspace, EXCEPTIONS)
    nodes = held_nodes(overview, linked_items(overview, exceptions), base)
    scored = scan_table_of(workspace, DEMAND_ACCURACY)
    has_exposure = "exposure" in sales_of(task, past[-1:]).rows.collect_schema()
    warnings, notices = _findings(workspace)
    return Evidence(
        past=past,
        base=base,
        overview=overview,
        descriptions=descriptions_of(workspace),
        explorer=on_a_worker(partial(explored, workspace, settings, model, nodes, base)),
        first_sales=_first_sales(workspace),
        exceptions=exceptions,
        adjustments=_adjustments(workspace, overview, base),
        past_promotions=scan_table_of(workspace, PAST_PROMOTIONS),
        recommendations=table_of(workspace, RECOMMENDATIONS),
        listing=backtest_of_lists(workspace),
        scores=table_of(workspace, TEST_EVALUATION),
        demand_errors=review.accuracy(scored),
        demand_errors_by_period=review.accuracy(scored, ["date", "origin", "basis"]),
        lifts=pl.read_parquet(workspace / MEAN_LIFTS, glob=False),
        lifts_mislead=has_exposure and not PRESETS[settings.forecast.preset].uses_exposure,
        promotion_names=PROMOTION_NAMES if extracts.is_iri else {},
        elasticities=table_of(workspace, ELASTICITIES),
        effects=pl.read_parquet(workspace / DRIVER_EFFECTS, glob=False),
        set_aside=table_of(workspace, SET_ASIDE),
        failures=model.fitted.failures,
        grain=extracts.grain,
        lines=line_counts(workspace),
        sales=sales_in_brief(workspace),
        warnings=warnings,
        notices=notices,
    )


def _first_sales(workspace: Workspace) -> pl.DataFrame:
    sums = pl.scan_parquet(workspace / SUMS.format("product"), glob=False)
    sold = sums.filter(pl.col("units") > 0).group_by("product")
    return streamed(sold.agg(first_sale=pl.min("date"), last_sale=pl.max("date")))


def _adjustments(workspace: Workspace, overview: pl.DataFrame, base: BasePeriod) -> pl.DataFrame:
    """Give the lines that are shown the demand of what they select, before and after all lines."""
    lines = table_of(workspace, ADJUSTMENTS)
    items = overview.filter(grouping=ITEM).select(NAMES)
    demand = scan_table_of(workspace, DEMAND).select(*SERIES, "date", "model_forecast", "forecast")
    # A label that all items share is not in the overview, and selects them all.
    names = [name for name in NAMES if items[name].count()]
    shown = lines.head(MOST_ADJUSTMENTS).to_dicts()

    def selected(line: dict[str, str]) -> pl.DataFrame:
        return items.filter(True, **{name: line[name] for name in names if line[name]})

    if not shown:
        return lines
    concerned = pl.concat(selected(line).select(SERIES) for line in shown).unique()
    rows = streamed(demand.join(concerned.lazy(), SERIES, "semi"))
    sums = []
    for line in shown:
        dates = base.ahead_within(line["first"], line["last"])
        cells = rows.filter(pl.col("date").is_in(dates)).join(selected(line), SERIES, "semi")
        sums.append(cells.select(pl.sum("model_forecast", "forecast").round(6)))
    return lines.with_row_index().join(
        pl.concat(sums).with_row_index(), "index", "left", maintain_order="left"
    )


def _findings(workspace: Workspace) -> tuple[list[Breach], list[str]]:
    """Return the warnings and the notices of the `WATCHED` stages."""
    summaries = list(filter(None, (read_summary(workspace, stage.name) for stage in WATCHED)))
    warnings = [warning for summary in summaries for warning in summary.warnings]
    notices = [notice for summary in summaries for notice in summary.notices]
    return warnings, list(dict.fromkeys(notices))


def _findings_digest(workspace: Workspace) -> dict[str, str]:
    """A changed threshold changes the warnings, though no table."""
    warnings, notices = _findings(workspace)
    return {"findings": digest(list(map(str, warnings)), notices)}


REPORT = Stage(
    name="report",
    inputs=(
        OVERVIEW,
        DEMAND,
        EXCEPTIONS,
        PAST_PROMOTIONS,
        RECOMMENDATIONS,
        PROMOTION_RANKING,
        ELASTICITIES,
        SET_ASIDE,
        FORECASTS,
        TEST_EVALUATION,
        DEMAND_ACCURACY,
        RAW_EXTRACTS,
    ),
    contracts=("report",),
    path="staged/report.html",
    build=write_report,
    output="file",
    derived=_findings_digest,
)

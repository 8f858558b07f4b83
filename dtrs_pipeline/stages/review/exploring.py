"""The tables behind the report's view that drills down, gathered for the nodes that it holds."""

from datetime import date
from typing import Any

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.decisions.demand.explanations import explain
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.report.base_period import BasePeriod
from dtrs_pipeline.report.explorer import FIGURES, PAST_PERIODS, explorer_data
from dtrs_pipeline.report.groupings import GROUPINGS, ITEM, NAMES
from dtrs_pipeline.runner.task import scan_table_of, table_of
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.stages.data.adjustments import ADJUSTMENTS
from dtrs_pipeline.stages.data.labels import MEMBER_LABELS, SUMS, descriptions_of
from dtrs_pipeline.stages.data.panel import whole_panel
from dtrs_pipeline.stages.data.periods import panel_periods
from dtrs_pipeline.stages.decisions.recommendations import RECOMMENDATIONS
from dtrs_pipeline.stages.forecasts.demand import DEMAND, PLANNED, demand_of
from dtrs_pipeline.stages.model.model_file import ModelFile
from dtrs_pipeline.stages.review.demand_accuracy import units_by_item
from dtrs_pipeline.stages.review.overview import scan_by_period, with_effects
from dtrs_pipeline.workspace.folder import Workspace

_NO_FACTORS = pl.DataFrame(schema={"node": pl.UInt32, "part": pl.String})


def explored(
    workspace: Workspace,
    settings: Settings,
    model: ModelFile,
    nodes: pl.DataFrame,
    base: BasePeriod,
) -> dict[str, Any]:
    """Return what `explorer_data` makes of the `nodes`."""
    past = list(panel_periods(workspace))[-PAST_PERIODS[base.calendar.period] :]
    items = nodes.filter(grouping=ITEM).select("node", *SERIES)
    demand = scan_table_of(workspace, DEMAND).join(items.lazy(), SERIES)
    rows = streamed(with_effects(demand, workspace / PLANNED)).sort("date", *SERIES)
    names = ["grouping", *NAMES]
    groups = scan_by_period(workspace).join(nodes.lazy(), names, nulls_equal=True)
    figures = [streamed(groups), rows]

    last_year = base.dates if base.is_last_year else []
    sold = units_by_item(workspace, past + last_year, items).join(items, SERIES)
    a_year_on = pl.col("date").replace(base.dates, base.compared)
    before = sold.filter(pl.col("date").is_in(last_year))
    figures.append(before.select("node", a_year_on, last_year="units"))
    sold = sold.filter(pl.col("date") >= past[0]).select("node", "date", "units")

    factors = _NO_FACTORS
    if len(rows):
        lines = table_of(workspace, ADJUSTMENTS)
        set_up = demand_of(model.fitted, workspace / PLANNED, lines, settings)
        factors = explain(set_up, rows).join(items, SERIES, maintain_order="left")
    return explorer_data(
        nodes,
        pl.concat([sold, *_sold_by_group(workspace, nodes, past)], how="vertical_relaxed"),
        pl.concat(figures, how="diagonal").select("node", "date", *FIGURES),
        factors,
        table_of(workspace, RECOMMENDATIONS),
        descriptions_of(workspace),
        past,
        base,
    )


def _sold_by_group(
    workspace: Workspace, nodes: pl.DataFrame, past: list[date]
) -> list[pl.DataFrame]:
    """Return each grouping's `units` by `node` and `date`. Only one pass reads the panel."""
    is_shown = pl.col("date") >= past[0]
    markets, categories = (table_of(workspace, MEMBER_LABELS[mode]).lazy() for mode in SERIES)
    rows = whole_panel(workspace, past).filter(is_shown).select(*SERIES, "date", "units")
    by_shelf = rows.join(categories, "product").group_by("store", "category", "date")
    shelves = streamed(by_shelf.agg(pl.sum("units")).join(markets, "store")).lazy()
    products = pl.scan_parquet(workspace / SUMS.format("product"), glob=False).filter(is_shown)

    sums = []
    for grouping, names in GROUPINGS.items():
        held = nodes.filter(grouping=grouping).lazy().select("node", *names)
        finer = products if "product" in names else shelves
        rows = finer.join(held, names) if names else finer.join(held, how="cross")
        # Rounded, because threads add in any order.
        sums.append(streamed(rows.group_by("node", "date").agg(pl.sum("units").round(6))))
    return sums

"""`like` lines: a product or store, the target, takes the rows of another, the source.

A row then has two weights. `model_weight` counts it toward the model's own forecast, and `weight`
toward the forecast with the copies. A copy has only the second, and a row that it replaces only
the first.
"""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import TypeVar

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.decisions.demand.adjustments import Line, each_line
from dtrs_model.decisions.demand.overlay import KEYS, RowFunction, merged
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES, STANDARD_MODES

SomeFrame = TypeVar("SomeFrame", pl.DataFrame, pl.LazyFrame)
# Takes a line, its target's rows and its source's. Returns the target's new rows.
Step = Callable[[Line, pl.DataFrame, pl.DataFrame], pl.DataFrame]
# In a copy, the store and product whose forecast it has.
SOURCE = {mode: f"source_{mode}" for mode in SERIES}
# In a row that is being forecast under those, the store and product that it is for.
TARGET = {mode: f"target_{mode}" for mode in SERIES}


def line_by_line(rows: SomeFrame, lines: Iterable[Line], step: Step) -> SomeFrame:
    """Apply `step` for each line in turn. Each sees only the rows of its two members."""
    for mode, group in groupby(lines, lambda line: line.mode):
        run = list(group)
        members = {member for line in run for member in (line.member, line.value)}
        involved = pl.col(mode).is_in(sorted(members))
        involved_rows = streamed(rows.lazy().filter(involved))
        by_member = {part[mode][0]: part for part in involved_rows.partition_by(mode)}
        for line in run:
            target, source = (
                by_member.get(member, involved_rows.clear()) for member in (line.member, line.value)
            )
            by_member[line.member] = step(line, target, source)
        changed = pl.concat(by_member.values(), rechunk=True)
        changed_rows = changed.lazy() if isinstance(rows, pl.LazyFrame) else changed
        rows = pl.concat([rows.remove(involved), changed_rows])
    return rows


def renamed(line: Line, copies: pl.DataFrame, target: pl.DataFrame) -> pl.DataFrame:
    """Give `copies` the id of the line's target, and the label of the `target` rows, if any."""
    label = STANDARD_MODES[line.mode]
    names = {line.mode: line.member}
    if label in target.columns and target[label].count():
        names[label] = str(target[label].max())
    return copies.with_columns(pl.lit(name).alias(column) for column, name in names.items())


def with_copies(
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    lines: pl.DataFrame,
    plan: pl.DataFrame | None,
    regular: str | None,
    forecast: RowFunction,
) -> pl.DataFrame:
    """Add the rows that `like` lines copy. Those that they replace keep only their `model_weight`.

    Args:
        fitted: The forecaster.
        rows: Whole periods of demand, as `forecast` gave them.
        lines: The adjustments.
        plan: Where it names a target, that is forecast as the source would be under those rows.
        regular: The promotion that means none.
        forecast: Answers further rows as it did `rows`.
    """
    rows = rows.with_columns(model_weight=pl.col("weight"))
    likes = list(each_line(lines, fitted.calendar, "like"))
    if not likes:
        return rows
    rows = rows.with_columns(pl.col(mode).alias(name) for mode, name in SOURCE.items())
    rows = line_by_line(rows, likes, _with_forecast_of_source)
    if plan is not None:
        rows = _under_targets_plan(fitted, rows, plan, regular, forecast)
    return rows.with_columns(**fitted.labels(rows)).drop(SOURCE.values())


def _with_forecast_of_source(
    line: Line, target: pl.DataFrame, source: pl.DataFrame
) -> pl.DataFrame:
    copies = source.filter(line.selects(source.columns, line.source), line.during)
    copies = renamed(line, copies, target).with_columns(model_weight=0.0)
    if target.is_empty():
        return copies
    replaced = pl.struct(KEYS).is_in(copies[KEYS].to_struct().implode())
    return pl.concat([target.with_columns(pl.col("weight") * ~replaced), copies])


def _under_targets_plan(
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    plan: pl.DataFrame,
    regular: str | None,
    forecast: RowFunction,
) -> pl.DataFrame:
    """Replace the copies in planned periods by the source's forecast under the target's plan."""
    is_copy = pl.any_horizontal(pl.col(mode) != pl.col(name) for mode, name in SOURCE.items())
    labels = list(fitted.labels(rows.clear()))
    links = (
        rows.filter(is_copy)
        .join(plan, KEYS, "semi", maintain_order="left")
        .unique(KEYS, keep="last", maintain_order=True)
        .select(*KEYS, *SOURCE.values(), *labels)
    )
    if links.is_empty():
        return rows
    # The source's ids take the target's place, which moves aside to the `TARGET` columns.
    as_source = TARGET | {name: mode for mode, name in SOURCE.items()}
    pairs = links.drop(labels)
    planned = plan.join(pairs, KEYS, maintain_order="left").rename(as_source)
    ahead = links.select(fitted.calendar.numbers().unique().sort() - fitted.origin).to_series()
    usual = pl.concat(map(fitted.usual_rows, ahead))
    usual = usual.join(pairs.rename(as_source), KEYS, maintain_order="left")

    _, *tables = merged(fitted, usual, planned, regular, further_keys=list(TARGET.values()))
    replanned = pl.concat(
        forecast(table).with_columns(table[name].alias(mode) for mode, name in TARGET.items())
        for table in tables
        if len(table)
    )
    replanned = replanned.drop(labels).join(links, KEYS, maintain_order="left")
    replanned = replanned.with_columns(model_weight=0.0).select(rows.columns)
    is_planned = pl.struct(KEYS).is_in(links[KEYS].to_struct().implode())
    return pl.concat([rows.remove(is_copy & is_planned), replanned])

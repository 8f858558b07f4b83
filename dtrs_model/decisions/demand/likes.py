"""`like` lines: a product or store takes the rows of another."""

from collections.abc import Callable, Iterable
from itertools import groupby
from typing import TypeVar

import polars as pl

from dtrs_model.common.tables import streamed
from dtrs_model.decisions.demand.adjustments import Line, each_line
from dtrs_model.decisions.demand.overlay import KEYS, Filter, merged
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES, STANDARD_MODES

Rows = TypeVar("Rows", pl.DataFrame, pl.LazyFrame)
# Takes a line, its member's rows and those of what that is like. Returns the member's new rows.
Step = Callable[[Line, pl.DataFrame, pl.DataFrame], pl.DataFrame]
# In a copy, the store and product whose forecast it has.
SOURCE = {mode: f"source_{mode}" for mode in SERIES}
# In a row that is being forecast under those, the store and product that it is for.
TARGET = {mode: f"target_{mode}" for mode in SERIES}


def line_by_line(rows: Rows, lines: Iterable[Line], step: Step) -> Rows:
    """Apply `step` for each line in turn. Each sees only the rows of its two members."""
    for mode, group in groupby(lines, lambda line: line.mode):
        run = list(group)
        members = {member for line in run for member in (line.member, line.value)}
        involved = pl.col(mode).is_in(sorted(members))
        held = streamed(rows.lazy().filter(involved))
        parts = {part[mode][0]: part for part in held.partition_by(mode)}
        for line in run:
            own, other = (parts.get(member, held.clear()) for member in (line.member, line.value))
            parts[line.member] = step(line, own, other)
        changed = pl.concat(parts.values(), rechunk=True)
        changed_rows = changed.lazy() if isinstance(rows, pl.LazyFrame) else changed
        rows = pl.concat([rows.remove(involved), changed_rows])
    return rows


def renamed(line: Line, copies: pl.DataFrame, own: pl.DataFrame) -> pl.DataFrame:
    """Give `copies` the id of the line's member, and the label that its `own` rows have, if any."""
    label = STANDARD_MODES[line.mode]
    names = {line.mode: line.member}
    if label in own.columns and own[label].count():
        names[label] = str(own[label].max())
    return copies.with_columns(pl.lit(name).alias(column) for column, name in names.items())


def with_copies(
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    lines: pl.DataFrame,
    plan: pl.DataFrame | None,
    regular: str | None,
    answer: Filter,
) -> pl.DataFrame:
    """Add the rows that `like` lines copy. Those that they replace keep only their `own_weight`.

    Args:
        rows: Whole periods of demand, as `answer` gave them.
        plan: Where it names the line's member, that is forecast as the other would be under it.
    """
    rows = rows.with_columns(own_weight=pl.col("weight"))
    likes = list(each_line(lines, fitted.calendar, "like"))
    if not likes:
        return rows
    rows = rows.with_columns(pl.col(mode).alias(name) for mode, name in SOURCE.items())
    rows = line_by_line(rows, likes, _with_forecast_of_other)
    if plan is not None:
        rows = _under_own_plan(fitted, rows, plan, regular, answer)
    return rows.with_columns(**fitted.labels(rows)).drop(SOURCE.values())


def _with_forecast_of_other(line: Line, own: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    copies = other.filter(line.selects(other.columns, line.source), line.during)
    copies = renamed(line, copies, own).with_columns(own_weight=0.0)
    if own.is_empty():
        return copies
    replaced = pl.struct(KEYS).is_in(copies[KEYS].to_struct().implode())
    return pl.concat([own.with_columns(pl.col("weight") * ~replaced), copies])


def _under_own_plan(
    fitted: FittedForecaster,
    rows: pl.DataFrame,
    plan: pl.DataFrame,
    regular: str | None,
    answer: Filter,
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
    as_source = TARGET | {name: mode for mode, name in SOURCE.items()}
    pairs = links.drop(labels)
    planned = plan.join(pairs, KEYS, maintain_order="left").rename(as_source)
    ahead = links.select(fitted.calendar.numbers().unique().sort() - fitted.origin).to_series()
    usual = pl.concat(map(fitted.usual_rows, ahead))
    usual = usual.join(pairs.rename(as_source), KEYS, maintain_order="left")

    _, *tables = merged(fitted, usual, planned, regular, apart=list(TARGET.values()))
    answers = pl.concat(
        answer(table).with_columns(table[name].alias(mode) for mode, name in TARGET.items())
        for table in tables
        if len(table)
    )
    answers = answers.drop(labels).join(links, KEYS, maintain_order="left")
    answers = answers.with_columns(own_weight=0.0).select(rows.columns)
    is_planned = pl.struct(KEYS).is_in(links[KEYS].to_struct().implode())
    return pl.concat([rows.remove(is_copy & is_planned), answers])

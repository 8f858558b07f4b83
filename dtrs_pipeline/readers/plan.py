"""The plan: the rows that a user wants forecast."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.limits import MOST_HORIZON
from dtrs_model.common.tables import refuse_repeats
from dtrs_model.panel.calendar import Calendar, Grain, month_number
from dtrs_model.panel.history import SERIES
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.monthly import monthly_plan, refuse_odd_exposure
from dtrs_model.panel.spelling import respelled
from dtrs_model.panel.weights import NO_CHANCES, are_chances
from dtrs_pipeline import limits
from dtrs_pipeline.readers.discovery import find_sources
from dtrs_pipeline.readers.lookups import read_lookups, with_lookups
from dtrs_pipeline.readers.roles.wanted import Wanted
from dtrs_pipeline.readers.tables.sales import NOWHERE, SalesTable
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings

WEIGHTS = "Each row counts in the totals by its weight, the chance that it happens."


def read_plan(
    settings: Settings, layout: Layout, history: Calendar, known: Mapping[str, Iterable[str]] = {}
) -> tuple[pl.DataFrame, Grain, list[str]]:
    """Return `input.plan` as monthly rows, its grain, and notes.

    `history` is the calendar of the sales, and `known` has the spellings of their ids and labels.
    """
    path, last = settings.input.plan, last_planned(settings)
    if (reach := month_number(last) - month_number(history.last)) > MOST_HORIZON:
        raise InputError(
            f"{path} reaches {last}, {reach:,} months past the sales, and the limit is "
            f"{MOST_HORIZON}. Correct its dates."
        )
    table = _open(
        settings, [key for key in layout.keys if key not in SERIES], [*settings.roles, "weight"]
    )
    lacking = [mode for mode in SERIES if mode not in table.headers()]
    sales = find_sources(settings)[0] if lacking or history.grain == "weekly" else None
    if sales and (needed := [mode for mode in lacking if sales.columns()[mode] != NOWHERE]):
        _open(settings, [*needed, "date"], settings.roles)
    lines, notes = respelled(pl.concat(table.sound_blocks()), known)
    lookups = [respelled(pairs, known)[0] for pairs in read_lookups(settings)]
    lines, notes = with_lookups(lines, lookups), [*table.notes, *notes]
    if "weight" in lines.columns:
        notes.append(WEIGHTS if (sound := are_chances(lines["weight"])) else NO_CHANCES)
        lines = lines if sound else lines.drop("weight")
    if isinstance(sales, SalesTable) and history.grain == "weekly":
        periods = sales.periods()
        if periods := periods and periods.extended(lines["date"].unique().to_list()):
            lines, notes = periods.spread(lines), [*notes, periods.note]
    own = Layout.of(lines.columns, settings.context_modes)
    calendar = history.of_plan(lines["date"])
    rows = monthly_plan(lines, own, calendar)
    try:
        refuse_repeats(rows, own.keys)
        if "exposure" in rows.columns:
            refuse_odd_exposure(rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return rows, calendar.grain, [f"{path}: {note}" for note in notes]


def last_planned(settings: Settings) -> date:
    """Return the plan's last date. It is read in passing, so that a huge one is never held."""
    lines, ends = 0, []
    for rows in _open(settings, ["date"], SERIES).sound_blocks():
        if (lines := lines + len(rows)) > limits.PLAN_LINES:
            raise InputError(
                f"{settings.input.plan} has more lines than the limit of {limits.PLAN_LINES:,}. "
                "Forecast it in parts."
            )
        ends.append(rows["date"].top_k(1))
    return pl.concat(ends).top_k(1).item()


def _open(settings: Settings, required: list[str], optional: Sequence[str]) -> Table:
    assert settings.input.plan is not None
    wanted = Wanted(settings, required, [role for role in optional if role != "units"])
    return Table(settings.input.plan, wanted, lambda: _sales_tables(settings))


def _sales_tables(settings: Settings) -> list[Path]:
    return [source.path for source in find_sources(settings) if isinstance(source, SalesTable)]

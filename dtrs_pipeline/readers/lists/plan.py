"""The plan: the rows that a user wants forecast."""

from collections.abc import Collection, Mapping, Sequence
from datetime import date
from functools import reduce
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.tables import refuse_repeats
from dtrs_model.panel.aggregation import period_plan, refuse_odd_exposure
from dtrs_model.panel.attributes import joined
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.frequency import PERIOD_OF, Frequency, Grain
from dtrs_model.panel.layout import SERIES, Layout
from dtrs_model.panel.plans import FIXED_COST, OPTION, redated_notices, tidied
from dtrs_model.panel.spelling import respelled
from dtrs_pipeline import limits
from dtrs_pipeline.readers.lists.deals import dated_lines
from dtrs_pipeline.readers.lists.lookups import read_lookups, with_lookups
from dtrs_pipeline.readers.roles.wanted import Wanted
from dtrs_pipeline.readers.sources.attributes import listed_attributes, lookup_of
from dtrs_pipeline.readers.sources.discovery import find_sources
from dtrs_pipeline.readers.sources.sales_table import NOWHERE, SalesTable
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings

WEIGHTS = "Each row counts in the totals by its weight, the chance that it happens."


def read_plan(
    settings: Settings,
    layout: Layout,
    history: Frequency,
    calendar: Calendar,
    known: Mapping[str, Collection[str]] = {},
    as_options: bool = False,
) -> tuple[pl.DataFrame, Grain, list[str]]:
    """Return `input.plan` by the periods of `calendar`, its grain, and notes.

    `history` is the frequency of the sales, and `known` has the spellings of their ids and labels.
    Rows that name no store have the store `ONLY_ONE`, and a `discount` is a share of the price.
    With `as_options`, each row has its `option` too, and any `fixed_cost`.
    """
    path, period = settings.input.plan, calendar.period
    assert path is not None
    last, most = last_planned(settings), calendar.longest_horizon
    if (reach := calendar.number(last) - calendar.number(history.last)) > most:
        raise InputError(
            f"{path} reaches {last}, {reach:,} {period}s past the sales, and the limit is "
            f"{most:,}. Correct its dates."
        )
    keys = [key for key in layout.keys if key not in (*SERIES, "promotion")]
    own_settings = settings
    if as_options:
        # The option tells rows apart as a further mode does, and its cost is read as a driver is.
        drivers = [*settings.forecast.drivers, FIXED_COST]
        own_settings = settings.updated(context={OPTION: ""}, forecast={"drivers": drivers})
        keys.append(OPTION)
    table = _open(own_settings, keys, [*settings.roles, "weight"], known, with_covariates=True)
    if "promotion" in layout.modes and "discount" not in table.roles.covariates:
        _open(own_settings, [*keys, "promotion"], settings.roles, known)
    has_product = "product" in table.headers()
    sales = find_sources(settings)[0] if not has_product or history.grain == "weekly" else None
    if sales and not has_product and sales.columns()["product"] != NOWHERE:
        _open(settings, ["product", "date"], settings.roles)
    lines = pl.concat(table.sound_blocks(), how="vertical_relaxed")
    lines, notes = tidied(lines.cast({pl.Null: pl.Float64}), known)
    lookups = [respelled(pairs, known)[0] for pairs in read_lookups(settings)]
    lines, notes = with_lookups(lines, lookups), [*table.column_notes, *table.notes, *notes]
    notes += [WEIGHTS] * ("weight" in lines.columns)
    if "end" in lines.columns:
        frequency, own_periods = history, history.grain == calendar.adjective
        by_line = calendar if own_periods else history.calendar(PERIOD_OF[history.grain])
        with_exposure = own_periods and layout.has_exposure and "exposure" not in lines.columns
        lines, said = dated_lines(path, lines, history, by_line, with_exposure)
        notes += said
    else:
        if isinstance(sales, SalesTable) and history.grain == "weekly" and period == "month":
            periods = sales.periods()
            if periods := periods and periods.extended(lines["date"].unique().to_list()):
                lines, notes = periods.spread(lines), [*notes, periods.note]
        frequency = history.of_plan(lines["date"], period)
    figures = dict.fromkeys([*own_settings.drivers, "discount"])
    own = Layout.of(lines.columns, own_settings.context_modes, figures)
    if frequency.is_coarser_than(period) and period == "week":
        raise InputError(f"{path} is monthly, but the forecasts are by week. Give a row per week.")
    if not frequency.is_finer_than(period):
        notes += redated_notices(lines["date"], calendar)
    rows = period_plan(lines, own, frequency, calendar)
    try:
        refuse_repeats(rows, own.keys)
        if "exposure" in rows.columns:
            refuse_odd_exposure(rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return rows, frequency.grain, [f"{path}: {note}" for note in notes]


def with_attributes(
    rows: pl.DataFrame, settings: Settings, names: dict[str, list[str]]
) -> pl.DataFrame:
    """Add to a plan's rows the attributes that it or a lookup gives. `names` has each mode's."""
    for mode, of_mode in names.items():
        sources = (lookup_of(settings, mode), _open(settings, ["date"], SERIES))
        parts = [part for table in sources for part in listed_attributes(table, mode, of_mode)]
        if parts:
            rows = rows.join(reduce(joined, parts, parts[0]), mode, "left", maintain_order="left")
    return rows


def last_planned(settings: Settings) -> date:
    """Return the plan's last date. It is read in passing, so that a huge one is never held."""
    table, lines = _open(settings, ["date"], SERIES), 0
    # Bare cells are counted first, since typed rows take several times their memory.
    for cells in table.grid.blocks(table.roles.needed[:1]):
        if (lines := lines + len(cells.rows)) > limits.PLAN_LINES:
            raise InputError(
                f"{settings.input.plan} has more lines than the limit of {limits.PLAN_LINES:,}. "
                "Forecast it in parts."
            )
    blocks = _open(settings, ["date"], SERIES).sound_blocks()
    lasts = (rows.select(pl.max_horizontal(pl.max("^(date|end)$"))).item() for rows in blocks)
    return max(lasts)


def _open(
    settings: Settings,
    required: list[str],
    optional: Sequence[str],
    known: Mapping[str, Collection[str]] = {},
    with_covariates: bool = False,
) -> Table:
    assert settings.input.plan is not None
    optional = [*(role for role in optional if role != "units"), "end"]
    wanted = Wanted(settings, required, optional, with_covariates, known)
    return Table(settings.input.plan, wanted, lambda: _sales_tables(settings))


def _sales_tables(settings: Settings) -> list[Path]:
    return [source.path for source in find_sources(settings) if isinstance(source, SalesTable)]

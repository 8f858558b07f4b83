"""The plan: the rows that a user wants forecast."""

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.calendar import Calendar, Grain
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.monthly import monthly_plan, refuse_odd_exposure
from dtrs_model.tables import refuse_repeats
from dtrs_pipeline.readers.lookups import read_lookups, with_lookups
from dtrs_pipeline.readers.table import read_table
from dtrs_pipeline.settings import Settings


def read_plan(settings: Settings, layout: Layout, history: Calendar) -> tuple[pl.DataFrame, Grain]:
    """Return `input.plan` as monthly rows, and its grain. `history` is the sales' calendar."""
    path = settings.input.plan
    assert path is not None
    optional = [role for role in settings.roles if role != "units"]
    lines = with_lookups(read_table(path, settings, layout.keys, optional), read_lookups(settings))
    own = Layout.of(lines.columns, settings.context_modes)
    calendar = history.of_plan(lines["date"])
    rows = monthly_plan(lines, own, calendar)
    try:
        refuse_repeats(rows, own.keys)
        if "exposure" in rows.columns:
            refuse_odd_exposure(rows)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return rows, calendar.grain

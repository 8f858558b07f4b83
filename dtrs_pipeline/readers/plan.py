"""The plan: the rows that a user wants forecast."""

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.monthly import monthly_plan
from dtrs_model.tables import refuse, refuse_repeats
from dtrs_pipeline.readers.lookups import read_lookups, with_lookups
from dtrs_pipeline.readers.table import read_table
from dtrs_pipeline.settings import Settings


def read_plan(settings: Settings, layout: Layout, history: Calendar) -> pl.DataFrame:
    """Return `input.plan` as monthly rows, for sales with this `layout` and calendar."""
    path = settings.input.plan
    assert path is not None
    optional = [role for role in settings.roles if role != "units"]
    lines = with_lookups(read_table(path, settings, layout.keys, optional), read_lookups(settings))
    own = Layout.of(lines.columns, settings.context_modes)
    calendar = Calendar.detect(lines["date"])
    day, last_day = lines["date"].dt.day(), lines["date"].dt.month_end().dt.day()
    names_months = calendar.grain == "monthly" and ((day == 1) | (day == last_day)).all()
    if history.grain != "monthly" and not names_months:
        # A short plan cannot show its own grain.
        calendar = history
    rows = monthly_plan(lines, own, calendar)
    try:
        refuse_repeats(rows, own.keys)
        if "exposure" in rows.columns:
            refuse(rows, pl.col("exposure") <= 0, "have an exposure of zero or less", "Drop them.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return rows

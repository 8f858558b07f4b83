"""A quick look at the inputs, so that a run knows its months and bad usage stops it at once."""

import polars as pl

from dtrs_model.panel.layout import Layout
from dtrs_model.panel.splits import split_periods
from dtrs_pipeline.readers.lists.lookups import read_lookups
from dtrs_pipeline.readers.lists.plan import read_plan
from dtrs_pipeline.readers.panel.coverage import Coverage
from dtrs_pipeline.readers.sources.discovery import source_name
from dtrs_pipeline.readers.sources.iri.sales import IriFile
from dtrs_pipeline.readers.sources.source import Source
from dtrs_pipeline.settings import Settings


def survey(settings: Settings, sources: list[Source], known: dict[str, pl.Series]) -> Coverage:
    """Return the panel's periods, from file names and date columns alone.

    Files whose dates are `known` by their name are not read.
    """
    named = {source_name(s.path, settings): s for s in sources}
    days = {name: known[name] if name in known else each.dates() for name, each in named.items()}
    coverage = Coverage(days, settings, isinstance(sources[0], IriFile))
    coverage.ask_for_a_shorter_period(len(coverage.dates))
    split_periods(coverage.dates, coverage.calendar.period, horizon=1)
    read_lookups(settings)
    check_plan(settings, sources, coverage)
    return coverage


def check_plan(settings: Settings, sources: list[Source], coverage: Coverage) -> None:
    if settings.input.plan is not None:
        layout = Layout.of(sources[0].columns(), settings.context_modes)
        read_plan(settings, layout, coverage.frequency, coverage.calendar)

"""`dtrs inspect`: read the data as a run would, in a scratch folder, and describe it."""

import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from dtrs_model.tables import list_rows
from dtrs_pipeline.cli.display import results, show_notice
from dtrs_pipeline.readers.continuity import gap_notices
from dtrs_pipeline.readers.delivery import Delivery
from dtrs_pipeline.readers.discovery import find_sources
from dtrs_pipeline.readers.extracts import parse_sources
from dtrs_pipeline.readers.panel import Extracts, month_key
from dtrs_pipeline.readers.repeats import summed_notices
from dtrs_pipeline.settings import Settings


def inspect_data(data: Path, config: Path | None, print_rows: bool) -> None:
    settings = (Settings.read(config) if config else Settings()).updated(input={"data": data})
    sources = find_sources(settings)
    with TemporaryDirectory(prefix="dtrs-") as scratch:
        delivery = Delivery(list(parse_sources(sources, Path(scratch), settings)), settings)
        delivery.refuse_unreadable()
        extracts = Extracts(Path(scratch), delivery.ledger, settings)
        for notice in [*delivery.notices(), *extracts.notices(), *gap_notices(extracts)]:
            show_notice(notice)
        if print_rows:
            for number, rows in enumerate(_panel(extracts)):
                sys.stdout.buffer.write(rows.write_csv(include_header=number == 0).encode())
        else:
            _describe(extracts, len(sources), sources[0].columns())


def _panel(extracts: Extracts) -> Iterator[pl.DataFrame]:
    summed, unlabelled = 0, set(extracts.layout.labels)
    for batch in extracts.batches(extracts.months):
        rows, repeats, lines = batch.rows()
        summed += int(lines["summed"].sum())
        if len(repeats):
            show_notice(
                f"{len(repeats):,} monthly row(s) have repeated lines, which a run refuses unless "
                f'sales.repeats is "sum". They are summed here:\n{list_rows(repeats.head(3))}'
            )
        unlabelled -= {name for name in unlabelled if rows[name].count()}
        yield rows
    for name in sorted(unlabelled):
        show_notice(f"No row has a {name}. If it comes from a lookup, compare the ids there.")
    for notice in summed_notices(summed):
        show_notice(notice)


def _describe(extracts: Extracts, files: int, origins: dict[str, str]) -> None:
    layout, months = extracts.layout, extracts.months
    distinct: dict[str, set[str]] = {name: set() for name in (*layout.ids, *layout.labels)}
    count, units = 0, 0.0
    for rows in _panel(extracts):
        count, units = count + len(rows), units + float(rows["units"].sum())
        for name, values in distinct.items():
            values.update(rows[name].unique().drop_nulls())

    lines, grain = extracts.ledger["lines"].sum(), extracts.calendar.grain
    results.print(f"{files:,} file(s) with {lines:,} {grain} lines")
    span = f"{month_key(months[0])} to {month_key(months[-1])}"
    results.print(f"{count:,} monthly rows with {units:,.0f} units, {span}\n")
    for name in rows.columns:
        origin = origins.get(name, "the dates" if name == "exposure" else "a lookup")
        values = distinct.get(name, set())
        detail = f"{len(values):,}: {', '.join(sorted(values)[:3])}" if values else ""
        more = ", ..." if len(values) > 3 else ""
        results.print(f"{name:<16} from {origin:<31} {detail}{more}".rstrip())

"""A stock list as one line for each item, with the units that are free to sell."""

from collections.abc import Collection, Mapping
from pathlib import Path

import polars as pl

from dtrs_model.common.tables import list_rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.panel.spelling import respelled
from dtrs_pipeline.readers.cells.names import is_named, meanings_in
from dtrs_pipeline.readers.questions import Question, UnsureError
from dtrs_pipeline.readers.rejects import refuse
from dtrs_pipeline.readers.roles.stock import COSTS, FIGURES
from dtrs_pipeline.readers.roles.wanted import ONLY_ONE, Wanted
from dtrs_pipeline.readers.tables.table import Table
from dtrs_pipeline.settings import Settings

STOCK_ROLES = (*SERIES, "on_hand", *FIGURES)
NOT_STOCK = ("have no product", "have no number for on_hand")
DAYS_IN = {"week": 7, "month": 30, "year": 365}


def read_stock(
    path: Path,
    settings: Settings,
    known: Mapping[str, Collection[str]],
    named: Mapping[str, str] = {},
    lead_days: float | None = None,
    repeats: str | None = None,
) -> tuple[pl.DataFrame, list[str]]:
    """Return the items' first `line`, ids, `on_hand` and `lead_days`, and notes.

    They have the library's further figures as far as the list does, and `backorders` if more is
    committed than is on hand.

    Args:
        known: The stores and products of the sales.
        named: The columns that the user has named for this list, by role.
        lead_days: For the items that have none on any line.
        repeats: For an item's lines that no bin tells apart: `sum`, or `latest` by their dates.
    """
    required = [mode for mode in SERIES if len(known[mode]) > 1]
    optional = [mode for mode in SERIES if list(known[mode]) != [ONLY_ONE]]
    required += ["on_hand", "date"] if repeats == "latest" else ["on_hand"]
    wanted = Wanted(settings, required, optional, known=known, named=named)
    table = Table(path, wanted)
    lines, notes = _stock_lines(table)
    for mode in (m for m in SERIES if m not in table.headers() and m != table.roles.across):
        lines = lines.with_columns(pl.lit(next(iter(known[mode]))).alias(mode))
    lines, spellings = respelled(lines, known)
    if repeats == "latest":
        lines = lines.filter(pl.col("date") == pl.max("date").over(SERIES))
    lines = _with_lead_days(_in_days(lines, table), table, lead_days)
    lines = _free_to_sell(lines, notes)
    if repeats != "sum":
        _refuse_repeats(lines, table)
    items = _by_item(lines)
    if len(items) < len(lines):
        notes.append(f"{len(lines):,} lines are added up to {len(items):,} items.")
    if (items["on_hand"] < 0).any():
        net = pl.col("on_hand")
        items = items.with_columns(on_hand=net.clip(0), backorders=(-net).clip(0))
    notes = [*table.column_notes, *table.notes, *spellings, *notes]
    return items, [f"{path.name}: {note}" for note in notes]


def _stock_lines(table: Table) -> tuple[pl.DataFrame, list[str]]:
    """Pass over the lines that are not stock, such as vouchers, unless there are no others."""
    blocks = list(table.blocks())
    lines = pl.concat(each.rows.with_columns(line=each.numbers) for each in blocks)
    rejects = pl.concat(each.rejects for each in blocks)
    not_stock = pl.col("fault").is_in(NOT_STOCK)
    refuse(table.path, rejects.remove(not_stock) if len(lines) else rejects)
    return lines, [
        f"{len(some):,} line(s) {fault}, and are left out:\n"
        + "\n".join(f"  line={line}, {text}" for line, text in some["line", "text"][:5].rows())
        for (fault,), some in rejects.group_by("fault", maintain_order=True)
    ]


def _in_days(lines: pl.DataFrame, table: Table) -> pl.DataFrame:
    """Convert the times whose header names another unit."""
    for role in ("lead_days", "shelf_life_days"):
        if header := table.covariates.headers.get(role):
            unit = next(filter(meanings_in(header).__contains__, DAYS_IN), "")
            lines = lines.with_columns(pl.col(role) * DAYS_IN.get(unit, 1))
    return lines


def _with_lead_days(lines: pl.DataFrame, table: Table, usual: float | None) -> pl.DataFrame:
    """Give each line its item's longest lead time, or else the `usual` one."""
    days = pl.lit(None, pl.Float64)
    if "lead_days" in lines.columns:
        days = pl.max("lead_days").over(SERIES)
    lines = lines.with_columns(lead_days=pl.coalesce(days, usual))
    if lacking := lines["lead_days"].null_count():
        question = Question("lead_days", "How many days does a delivery take?", {"7": "a week"})
        raise UnsureError(f"{table.path}: {lacking:,} line(s) have no lead time.", question)
    return lines


def _free_to_sell(lines: pl.DataFrame, notes: list[str]) -> pl.DataFrame:
    """A count below zero is an empty shelf. Units that are owed to customers stay owed."""
    if len(negative := lines.filter(pl.col("on_hand") < 0)):
        notes.append(
            f"{len(negative):,} line(s) have a negative count, which is taken as an empty shelf:\n"
            + list_rows(negative["line", *SERIES, "on_hand"].head(5))
        )
    committed = pl.col("committed").abs().fill_null(0) if "committed" in lines.columns else 0
    free = pl.col("on_hand").clip(0) - committed
    if "available" in lines.columns:
        # It may be less, as by damaged goods. If it is more, it counts what is still to come.
        free = pl.min_horizontal(free, pl.col("available").clip(-committed))
    return lines.with_columns(on_hand=free)


def _refuse_repeats(lines: pl.DataFrame, table: Table) -> None:
    """Lines that no bin tells apart may be batches, or one count that is given twice."""
    repeats = lines.filter(lines.select(*SERIES, "^bin$").is_duplicated()).sort(*SERIES, "line")
    if repeats.is_empty():
        return
    problem = f"{table.path}: {len(repeats):,} lines share their item with another:\n" + list_rows(
        repeats["line", *SERIES, "on_hand"].head(4)
    )
    choices = {"sum": "add them up, as batches. If they are one count, remove all but one"}
    for column in (table.sample.columns[place] for place in table.roles.unused):
        if is_named("date", column.header) and column.is_dates and len(column.distinct) > 1:
            choices = {"latest": f"keep each item's count of the latest {column.name!r}"} | choices
    raise UnsureError(problem, Question("repeats", "What is to be done with them?", choices))


def _by_item(lines: pl.DataFrame) -> pl.DataFrame:
    on_order = pl.col("on_order")
    figures = {
        "on_hand": pl.sum("on_hand"),
        "lead_days": pl.max("lead_days"),
        # An item's open orders are often repeated on each of its lines.
        "on_order": pl.when(on_order.n_unique() == 1)
        .then(on_order.max())
        .otherwise(on_order.sum()),
        "pack": pl.col("pack").replace(0, None).max(),
        "min_order": pl.max("min_order"),
        # Exports write 0 for goods that keep.
        "shelf_life_days": pl.col("shelf_life_days").replace(0, None).min(),
        **{name: pl.max(name) for name in COSTS},
    }
    present = {name: figure for name, figure in figures.items() if name in lines.columns}
    return lines.group_by(SERIES, maintain_order=True).agg(pl.min("line"), **present)

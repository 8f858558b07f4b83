"""Where a role is unclear, the question about it. No column is offered against the evidence."""

from pathlib import Path
from typing import NoReturn

from dtrs_model import InputError
from dtrs_pipeline.readers.cells.dates import readings
from dtrs_pipeline.readers.cells.names import is_named, meanings_in
from dtrs_pipeline.readers.files.shapes import HEADINGS
from dtrs_pipeline.readers.questions import Question, UnsureError
from dtrs_pipeline.readers.roles.advice import listed
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.money import why_money
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN
from dtrs_pipeline.readers.roles.wide import product_columns

# The answer to each tells more about those after it.
ASKED_FIRST = ("date", "product", "store")
# What tells lines apart, but is neither a product nor a store.
NO_ID = {"party", "document", "bookkeeping", "time", "later", "void", "conditions", "unit"}
NO_ID |= {"year", "month", "week", "day"}
CALLED = {"units": "units sold", "on_hand": "units in stock"}


def refuse(path: Path, choice: Choice) -> NoReturn:
    """Say what is unclear, and ask about the first role."""
    unclear, given, columns = choice.unclear, choice.given, choice.sample.columns
    if choice.sample.given.is_empty():
        raise InputError(f"{path} has a header but no rows. Restore or remove it.")
    lines = []
    if lacking := [given.get(role) or role for role, (reason, _) in unclear.items() if not reason]:
        lines.append(f"{path} lacks the column(s) {', '.join(lacking)}, or names them otherwise.")
    for role, (reason, _) in unclear.items():
        if reason:
            lines.append(f"{path}: it is unclear which column is the {role}: {reason}.")
    lines.append(f"Its header is: {listed([c.name for c in columns if c.header != HEADINGS])}.")
    for column in (each for each in choice.free() if each.blank == 1):
        if any(is_named(role, column.header) for role in unclear):
            lines.append(f"The column {column.name!r} is empty. Fill it in.")
    if "date" in unclear and any(is_named("year", each.header) for each in columns):
        lines.append("A year alone is too coarse. Give months, weeks or days.")
    if any(readings(each.header) for each in columns) and not choice.roles.wide:
        lines.append("If that is a line of the table, add a header above it.")
    if not (choice.wanted.is_sales or choice.wanted.is_stock):
        # Settings would change how the sales are read too.
        names = " and ".join(given.get(role) or role for role in unclear)
        raise InputError("\n".join([*lines, f"Give the header the name(s) {names}."]))
    if choice.wanted.is_sales and choice.wanted.settings.input.data not in (None, path):
        lines.append("If this file is not sales, move it out, or name it under [lookups].")
    role = next(role for role in (*ASKED_FIRST, *unclear) if role in unclear)
    if len({each.name for each in unclear[role][1]}) == 1 < len(unclear[role][1]):
        raise InputError("\n".join(lines))
    raise UnsureError("\n".join(lines), _question(role, choice))


def _question(role: str, choice: Choice) -> Question:
    text = f"Which column holds the {CALLED.get(role, role)}?"
    columns = choice.unclear[role][1] or _could_hold(role, choice)
    choices = {column.name: column.examples() for column in columns}
    if role == "units" and choice.roles.wide:
        text, choices = "The file has no units.", {EVERY_COLUMN: "forecast the money instead"}
    elif role == "units":
        money = [each for each in choice.free() if _is_money(each)]
        if _lines_may_be_units(choice, money):
            choices[""] = "none: each line is one unit sold"
        if "product" not in choice.chosen and (products := product_columns(choice.free()))[1:]:
            choices = {EVERY_COLUMN: f"{len(products):,} columns, one for each product"} | choices
        if money and not choices:
            text = "The file has no units. Export the quantity too, or forecast money instead:"
            money.sort(key=lambda each: -each.score("revenue"))
            choices = {c.name: c.examples() for c in money if not is_named("price", c.header)}
    elif role in ("product", "store") and choice.wanted.is_sales and not choice.given.get(role):
        choices[""] = f"none: there is just one {role}"
    return Question(f"columns.{role}", text, choices)


def _could_hold(role: str, choice: Choice) -> list[Column]:
    """Return the free columns that neither name nor values speak against, the likeliest first."""
    free = sorted(choice.free(), key=lambda each: -each.score(role))
    if role == "date":
        return [each for each in free if each.is_dates and each.score(role) >= 0]
    if role in CALLED:
        counts = [each for each in free if each.score(role) >= 0 and _may_count(each, choice)]
        return sorted(counts, key=lambda each: (len(each.distinct) == 1, not each.is_whole))
    if known := choice.wanted.known.get(role):
        return [c for c in free if c.score(role) >= 0 and c.share_among(known) >= 0.5]
    ids = (each for each in free if each.may_be_id)
    ids = (each for each in ids if each.score(role) > 0 or not meanings_in(each.header) & NO_ID)
    return sorted(ids, key=lambda each: len(each.distinct) == 1)


def _may_count(column: Column, choice: Choice) -> bool:
    if not column.is_numeric or column.is_dates or column.is_serial:
        return False
    if not choice.wanted.is_sales:
        return not column.has_currency
    # A figure that never changes for a product is its price, size or code.
    product = choice.chosen.get("product")
    is_fixed = product is not None and choice.sample.fixes(product, column) == 1
    return not why_money(column) and not (is_fixed and column.figures.n_unique() > 1)


def _is_money(column: Column) -> bool:
    named = is_named("revenue", column.header) or is_named("price", column.header)
    return column.is_numeric and (named or (column.score("units") >= 0 and bool(why_money(column))))


def _lines_may_be_units(choice: Choice, money: list[Column]) -> bool:
    """Single sales repeat their ids and day, and mostly cost their product's price."""
    sample, product = choice.sample, choice.chosen.get("product")
    timed = "date" in choice.chosen and choice.chosen["date"].share(r":(?:[1-5]\d|0[1-9])") > 0.5
    if not (timed or sample.repeats(choice.keys)):
        return False
    if product is None:
        return not money
    return all((sample.fixes(product, each) or 0) >= 0.3 for each in money)

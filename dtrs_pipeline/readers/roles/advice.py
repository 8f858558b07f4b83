"""What a user is told about the columns: the doubts that remain, and what to paste to end them."""

import re
from pathlib import Path
from typing import NoReturn

from dtrs_model import InputError
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.evidence import evidence
from dtrs_pipeline.readers.roles.money import why_money
from dtrs_pipeline.readers.roles.names import OWN_NAME, STRONG, is_named, meanings_in
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN
from dtrs_pipeline.readers.roles.wide import product_columns
from dtrs_pipeline.readers.tables.dates import readings
from dtrs_pipeline.readers.tables.shapes import HEADINGS
from dtrs_pipeline.settings import to_paste

MOST_NAMES, MOST_CANDIDATES = 100, 6
SCALED = r"(?i)\b000s?\b|thousands|millions|\btsd\b|\bmio\b"


def could_hold(role: str, free: list[Column]) -> list[Column]:
    """Return the columns whose values suit `role`, whatever their names, the likeliest first."""
    if role == "date":
        return [column for column in free if column.is_dates]
    if role in ("units", "price"):
        figures = [column for column in free if column.is_numeric]
        return sorted(figures, key=lambda c: (-c.score(role), role == "units" and not c.is_whole))
    return [column for column in free if column.is_text or column.is_code]


def refuse(path: Path, choice: Choice) -> NoReturn:
    sample, chosen, unclear, given = choice.sample, choice.chosen, choice.unclear, choice.given
    lines = []
    if lacking := [given.get(role) or role for role, (reason, _) in unclear.items() if not reason]:
        lines.append(f"{path} lacks the column(s) {', '.join(lacking)}, or names them otherwise.")
    for role, (reason, _) in unclear.items():
        if reason:
            lines.append(f"{path}: it is unclear which column is the {role}: {reason}.")
    header = [each.name for each in sample.columns if each.header != HEADINGS]
    lines.append(f"Its header is: {_listed(header)}.")
    if any(readings(each.header) for each in sample.columns) and "units" not in chosen:
        lines.append("If that is a line of sales, add a header above it.")
    guesses = {role: column.name for role, column in chosen.items() if column.name != role}
    for role, (_, columns) in unclear.items():
        shown = (f"{each.name!r} ({each.examples()})" for each in columns[:MOST_CANDIDATES])
        lines += [f"Candidates for the {role}: {'; '.join(shown)}."] * bool(columns)
        guesses[role] = next((c.name for c in columns if c.name not in guesses.values()), "...")
    if not choice.wanted.is_sales:
        # Settings would change how the sales are read too.
        names = " and ".join(given.get(role) or role for role in unclear)
        raise InputError("\n".join([*lines, f"Give the header the name(s) {names}."]))
    if "units" in unclear and choice.roles.wide:
        guesses["units"] = EVERY_COLUMN
    elif "units" in unclear:
        lines.append('If each line is one unit sold, give units = "".')
        if "product" not in chosen and len(product_columns(sample.columns)) > 1:
            lines.append('If each column of figures is a product, give product = "*" instead.')
    if choice.wanted.settings.input.data not in (None, path):
        lines.append("If this file is not sales, move it out, or name it under [lookups].")
    raise InputError("\n".join([*lines, to_paste("columns", guesses)]))


def notes(choice: Choice) -> list[str]:
    chosen, free, wanted = choice.chosen, choice.free(), choice.wanted
    found = []
    if wanted.is_sales:
        for role in ("units", "product", "store", "date"):
            found += _doubts(role, chosen[role], free) if role in chosen else []
        if "units" in chosen and re.search(SCALED, chosen["units"].header):
            found.append(f"Warning: {chosen['units'].name!r} is read as it stands, not scaled up.")
    if not wanted.is_sales and "date" in wanted.required:
        found += [
            f"{each.name!r} has no effect: a plan lists the rows to forecast, and not their units."
            for each in unused(choice)
            if is_named("units", each.header)
        ]
        found += [
            f"Warning: {each.name!r} has no effect. Give a row for each period that an offer runs."
            for each in unused(choice)
            if "end" in meanings_in(each.header) and each.is_dates
        ]
    return found


def _doubts(role: str, column: Column, free: list[Column]) -> list[str]:
    """Warn of a column that was given or saved against the evidence. Else name its rival."""
    rivals = [each for each in free if each.score(role) >= 2 and evidence(role, each) >= STRONG]
    better = max(rivals, key=lambda each: evidence(role, each), default=None)
    fix = f"To change that, set columns.{role}" + (f' = "{better.name}".' if better else ".")
    read = f"{column.name!r} is read as the {role}"
    if role == "units" and column.score(role) != OWN_NAME and (reason := why_money(column)):
        return [f"Warning: {read}, but looks like money, since {reason}. {fix}"]
    if better is None:
        return []
    if role != "units" and all(map(column.sample.determines, (column, better), (better, column))):
        return []
    if evidence(role, better) >= evidence(role, column) + 1:
        return [f"Warning: {read}, but {better.name!r} suits that better. {fix}"]
    return [f"{read}, and not {better.name!r}. {fix}"]


def unused(choice: Choice) -> list[Column]:
    needed = set(choice.roles.needed)
    spare = (each for each in choice.free() if each.place not in needed and each.header != HEADINGS)
    return [each for each in spare if each.header or each.blank < 1]


def unused_notes(names: list[str]) -> list[str]:
    return [f"These columns are not used: {_listed(names)}."] if names else []


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMES:,} more" * (len(names) > MOST_NAMES)
    return ", ".join(repr(name[:60]) for name in names[:MOST_NAMES]) + more

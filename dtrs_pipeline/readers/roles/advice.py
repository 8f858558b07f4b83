"""What a user is told about the columns that were chosen, and those that were not."""

import re
import shlex

from dtrs_pipeline.readers.cells.names import OWN_NAME, STRONG, is_named
from dtrs_pipeline.readers.files.shapes import HEADINGS
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.evidence import evidence
from dtrs_pipeline.readers.roles.money import why_money
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wanted import Wanted

MOST_NAMES = 100
SCALED = r"(?i)\b000s?\b|thousands|millions|\btsd\b|\bmio\b"


def notes(choice: Choice) -> list[str]:
    chosen, free, wanted = choice.chosen, choice.free(), choice.wanted
    found = []
    if wanted.is_sales:
        for role in ("units", "product", "store", "date"):
            found += _doubts(role, chosen[role], free) if role in chosen else []
        if "units" in chosen and re.search(SCALED, chosen["units"].header):
            found.append(f"Warning: {chosen['units'].name!r} is read as it stands, not scaled up.")
    if "end" in wanted.roles:
        found += [
            f"{each.name!r} has no effect: a plan lists the rows to forecast, and not their units."
            for each in unused(choice)
            if is_named("units", each.header)
        ]
    return found


def _doubts(role: str, column: Column, free: list[Column]) -> list[str]:
    """Warn of a column that was given or saved against the evidence. Else name its rival."""
    rivals = [each for each in free if each.score(role) >= 2 and evidence(role, each) >= STRONG]
    rivals = [each for each in rivals if role != "units" or not why_money(each)]
    if role == "product" and len(column.distinct) < len(column.filled):
        # What never repeats numbers the lines.
        rivals = [each for each in rivals if len(each.distinct) < len(each.filled)]
    better = max(rivals, key=lambda each: evidence(role, each), default=None)
    fix = f"To change that, give --{role} {shlex.quote(better.name if better else 'COLUMN')}."
    read = f"{column.name!r} is read as the {role}"
    if role == "units" and column.score(role) != OWN_NAME and (reason := why_money(column)):
        return [f"Warning: {read}, but looks like money, since {reason}. {fix}"]
    if (
        role == "units"
        and evidence(role, column) < STRONG
        and not column.sample.sums_others(column)
    ):
        return [f"{read}. If it is money, so are the forecasts. {fix}"]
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


def unused_notes(columns: list[Column], wanted: Wanted) -> list[str]:
    """Name the columns that are left out, and offer their flags to one who has named no driver."""
    if not columns:
        return []
    note = f"These columns are not used: {listed([each.name for each in columns])}."
    if wanted.is_sales and wanted.with_covariates and not wanted.settings.drivers:
        flags = ",".join(each.name for each in columns[:MOST_NAMES] if each.is_flag)
        if flags:
            note += f" For flags that are known ahead, give --drivers {shlex.quote(flags)}."
    return [note]


def listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMES:,} more" * (len(names) > MOST_NAMES)
    return ", ".join(repr(name[:60]) for name in names[:MOST_NAMES]) + more

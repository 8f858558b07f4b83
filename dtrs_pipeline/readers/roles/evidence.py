"""How well a column suits a role: its name's score, moved by what its values show."""

from dtrs_pipeline.readers.cells import fiscal, ids
from dtrs_pipeline.readers.cells.names import (
    OWN_NAME,
    STRONG,
    WEAK,
    is_named,
    is_unknown,
    meanings_in,
    words_of,
)
from dtrs_pipeline.readers.cells.words import month_named
from dtrs_pipeline.readers.roles.sample import MOSTLY, Column

NEVER = -10.0
# More promotions than this in the first rows are coupon codes or counts.
MOST_PROMOTIONS = 40
# Beside a code, `Product` is its description. `Date` may be the day of the export.
_OWN_NAMES = {"product": 3.1, "store": 3.1, "date": 3.8}
_PARTS = {
    "year": r"^(?i:FY)?\s*(?:19|20)?\d\d(?:\.0|年|[/-](?:20)?\d\d)?$",
    "week": r"^(?i:[a-z]{1,8}\W*)?(?:[0-4]?\d|5[0-4])(?:\.0)?$",
    "period": r"^(?i:[a-z]{1,8}\W*)?0*(?:\d|1[0-3])(?:\.0)?$",
    "day": r"^(?:[0-2]?\d|3[01])(?:\.0)?$",
}
_STOCK_FIGURES = {"committed", "on_order", "lead_days", "pack", "min_order", "shelf_life_days"}
_STOCK_FIGURES |= {"holding_cost", "shortage_cost", "due_units"}


def evidence(role: str, column: Column) -> float:
    score = column.score(role)
    if score < 0 and role != "units":
        return score
    if score == OWN_NAME:
        score = _OWN_NAMES.get(role, score)
    weigh = {"product": _product, "store": _id, "date": _date, "units": _units}.get(role)
    weigh = _count if role in ("on_hand", "available") else weigh
    if weigh is not None:
        return weigh(column, score)
    return score if score >= WEAK and _suits(role, column) else NEVER


def _suits(role: str, column: Column) -> bool:
    if role in _PARTS:
        return column.share(_PARTS[role]) > 0.5
    if role == "month":
        named = sum(bool(month_named(cell)) for cell in column.distinct[:30])
        numbered = column.share(r"^(?:0?\d|1[0-2])(?:\.0)?$") > 0.5
        return numbered or 2 * named > len(column.distinct[:30]) or column.reads_as_dates
    if role in ("revenue", "price", "discount"):
        return column.is_numeric or column.share(r"\d ?%$") > 0.5
    if role in _STOCK_FIGURES:
        return bool(column.figures.count()) or column.score(role) == OWN_NAME
    if role == "end":
        return column.reads_as_dates
    if role == "promotion":
        amounts = column.share(r"^-?\d*[.,]\d\d$") > 0.5
        return len(column.distinct) <= MOST_PROMOTIONS and not amounts and _id(column, 0) > NEVER
    return _id(column, column.score(role)) > NEVER


def _id(column: Column, score: float) -> float:
    """An id may look like anything, so only a doubtful name yields to amounts or dates."""
    if not column.cells.count():
        return NEVER
    if score >= 3:
        return score
    figures = column.share(r"^-?\d*[.,]\d{1,2}$") > 0.5 and not column.is_whole
    return NEVER if figures or column.has_currency or column.is_dates else score


def _product(column: Column, score: float) -> float:
    """A code wins over a description, and most of all a code that fixes one."""
    if _id(column, score) == NEVER:
        return NEVER
    if score >= WEAK and column.share(ids.SCIENTIFIC) > 0.2:
        # A spreadsheet has ruined these codes. Without a description, reading them says so.
        return WEAK
    sample = column.sample
    texts = [c for c in sample.columns if c is not column and describes_products(c)]
    links = [(sample.fixes(column, text), sample.fixes(text, column)) for text in texts]
    paired = any(min(one or 0, other or 0) >= MOSTLY for one, other in links)
    named = any(each.score("product") >= 4 and each.blank < 0.5 for each in sample.columns)
    if paired and column.is_code and len(column.distinct) > 1 and not named:
        score = max(score, 3.5)
    counter = column.share(r"^0*\d{1,3}$") >= MOSTLY
    # The positions of an order's lines are often called items.
    if counter and links and all(one is not None and one < 0.5 for one, _ in links):
        score -= 2.5
    # So are the ids of the lines themselves.
    if column.is_code and links and all(one is None and other == 0 for one, other in links):
        score -= 2.5
    score += 0.5 * (column.is_code and score >= WEAK) - 0.3 * (counter and score >= STRONG)
    # Gaps make a column lose to a full one, but an outline has no other.
    return max(score - 4 * column.blank, min(score, WEAK - 0.2))


def describes_products(column: Column) -> bool:
    return column.score("product") >= WEAK - 0.25 and column.is_text and not column.is_code


def _date(column: Column, score: float) -> float:
    kind = date_kind(column)
    numbered = 2 * sum(bool(fiscal.numbered(c, kind)) for c in column.distinct[:50])
    readable = column.reads_as_dates if score >= 2.25 else column.is_dates
    if not (readable or numbered > len(column.distinct[:50])):
        return NEVER
    score = max(score, WEAK) if is_unknown(column.header) or score >= 1 else score
    return (
        score + 0.2 * column.runs_in_order - 2 * column.blank - 1.25 * (len(column.distinct) == 1)
    )


def date_kind(column: Column) -> fiscal.Kind | None:
    """Say whether a date column's `202305` is a week, or a period of thirteen, and not a month."""
    meanings = meanings_in(column.header)
    if "week" in meanings and "month" not in meanings:
        return "week"
    if "period" not in meanings:
        return None
    found = filter(None, (fiscal.numbered(cell, "period") for cell in column.distinct[:200]))
    thirteen = any(number == 13 for _, _, number in found)
    return "period" if thirteen or not column.reads_as_dates else None


def _units(column: Column, score: float) -> float:
    sample = column.sample
    if "total" in meanings_in(column.header) and column.is_whole and sample.sums_others(column):
        # The total of sizes, weekdays or channels.
        score = max(score, 3) + 0.5 if score >= 0 or len(words_of(column.header)) == 1 else score
    if score < 0 or not column.is_numeric or column.has_currency:
        return NEVER
    if score < STRONG:
        if column.is_dates:
            return NEVER
        prices = [price for units, price, _ in sample.products if units is column]
        priced = any(is_named("price", each.header) or not each.is_whole for each in prices)
        others = [each for each in sample.figures if each is not column]
        money = [c for c in others if score or not c.is_whole or is_named("revenue", c.header)]
        priced = priced or any(sample.is_priced(column, each) for each in money)
        score += 1.5 * (priced and column.is_whole)
        score += 0 < score < WEAK and column.is_whole and not others
    order = max(sample.columns, key=lambda each: each.score("document"))
    # An order's own total stands on each of its lines.
    shared = order.score("document") >= STRONG and sample.fixes(order, column) == 1
    nothing = not column.figures.abs().sum()
    return score + 0.25 * (column.is_whole and score > 0) - column.blank - 0.5 * (shared or nothing)


def _count(column: Column, score: float) -> float:
    """Many lines may say `not tracked`. `In stock?` and `Available` may be flags."""
    if not column.figures.count() or column.has_currency or column.is_dates:
        return NEVER
    is_flag = column.figures.drop_nulls().is_in([0.0, 1.0]).all()
    is_yes_or_no = column.header.endswith("?") or (is_flag and column.figures.sum() > 2)
    return score - 1.5 * is_yes_or_no - 0.2 * column.blank

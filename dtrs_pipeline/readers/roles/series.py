"""The store and the product of sales that have no column named as such."""

from dtrs_pipeline.readers.cells.names import STRONG, is_named, is_unknown, meanings_in
from dtrs_pipeline.readers.files.shapes import HEADINGS
from dtrs_pipeline.readers.roles import wide
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.evidence import evidence
from dtrs_pipeline.readers.roles.sample import Column
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN

PRODUCT_WORDS = {"product", "sku", "barcode", "model", "description"}
OTHER_FIGURES = {"conditions", "price", "cost", "promotion"}


def find_series(choice: Choice) -> None:
    storeless = "store" in choice.wanted.roles and choice.is_open("store")
    if storeless and "market" not in choice.given:
        _promote(choice, "market", "store")
    if storeless:
        _find_place(choice)
    all_are_units = choice.given.get("units") == EVERY_COLUMN and not choice.roles.wide
    if choice.given.get("product") == EVERY_COLUMN or all_are_units:
        _take_headers(choice, wide.product_columns(choice.free("units")))
    elif choice.is_open("product"):
        _find_products(choice)
    if storeless:
        _find_place(choice)
        _ask_about_a_store(choice)


def _promote(choice: Choice, label: str, mode: str) -> bool:
    """Let the finest column that suits `label` stand for its `mode`, as a region for the store."""
    columns = [each for each in choice.free(label) if evidence(label, each) >= STRONG]
    if finest := max(columns, key=lambda each: len(each.distinct), default=None):
        choice.chosen = {role: each for role, each in choice.chosen.items() if each is not finest}
        choice.chosen[mode] = finest
    return bool(columns)


def _find_place(choice: Choice) -> None:
    """A country, channel or heading is the store, if it has one line a product and date."""
    sample, keys = choice.sample, choice.keys
    for column in choice.free() if choice.is_open("store") else ():
        named = meanings_in(column.header) - {"name", "code", "id", "sold"} == {"place"}
        if (named or column.header == HEADINGS) and not column.blank:
            # A long file that is sorted by place starts with just one.
            many = 3 * sample.repeats(keys) >= len(sample.rows)
            needed = many or (sample.is_long and len(column.distinct) == 1)
            if needed and not sample.repeats([*keys, column]):
                choice.chosen["store"] = column
                return


def _ask_about_a_store(choice: Choice) -> None:
    """`Store or channel ID` says too much to be passed over, and too little to be taken."""
    hinted = [
        column
        for column in choice.free()
        if "store" in (meanings := meanings_in(column.header)) and meanings & {"id", "code", "name"}
        if not meanings & {"party", "group", "region"} and len(column.distinct) > 1
    ]
    if hinted and choice.is_open("store"):
        choice.unclear["store"] = ("no name says so clearly", hinted)


def _find_products(choice: Choice) -> None:
    """Products are the headers, or a column that tells the lines apart, or else just one."""
    sample, keys, is_wide = choice.sample, choice.keys, bool(choice.roles.wide)
    repeats = sample.repeats(keys)
    if not (is_wide or repeats) and (columns := _product_columns(choice)):
        _take_headers(choice, columns)
        return
    others = [each for each in choice.free() if each.may_be_id]
    hinted = [c for c in others if len(c.distinct) > 1 and meanings_in(c.header) & PRODUCT_WORDS]
    hinted = [
        each
        for each in hinted
        if not is_named("category", each.header) and each.score("product") >= 0
    ]
    # `Kind` or `Brand` may name the products, though each date has but one line.
    kinds = [c for c in others if meanings_in(c.header) == {"group"} and len(c.distinct) > 3]
    # The first rows of a long file may all be of its first product.
    single = bool(keys) and not (repeats or hinted or kinds)
    if (single and not sample.is_long) or (not hinted and _promote(choice, "category", "product")):
        return
    others = [each for each in others if is_wide or (len(each.distinct) == 1) == single]
    unnamed = [each for each in others if is_unknown(each.header) or is_wide]
    telling = [
        each
        for each in unnamed
        if (repeats or not keys) and 10 * sample.repeats([*keys, each]) <= repeats
        # An id that stands once, though there are many dates, is that of the line.
        if is_wide or sample.repeats([each]) or all(len(key.distinct) == 1 for key in keys)
    ]
    if telling and (best := choice.among("product", telling)):
        choice.chosen["product"] = best
    elif others:
        choice.unclear["product"] = ("no name says so", hinted)


def _product_columns(choice: Choice) -> list[Column]:
    """Return the columns of figures, if they are alike and none is simply the units."""
    free = choice.free("units")
    columns = wide.product_columns(free)
    figures = [each for each in columns if each.is_numeric]
    named = [choice.chosen["units"]] if "units" in choice.chosen else []
    named += choice.unclear.get("units", ("", []))[1]
    if not figures or not all(each in columns or _is_total(each) for each in named):
        return []
    if len(figures) == 1:
        alone = all(
            meanings_in(each.header) & OTHER_FIGURES for each in free if each not in figures
        )
        return columns if alone and figures[0].is_whole and not named else []
    # Takings are customers times their spend, and no product is two others multiplied.
    if len(figures) <= 6 and any(set(three) <= set(figures) for three in choice.sample.products):
        return []
    # Of a few columns, whole ones beside others are more likely units beside money.
    alike = len({each.is_whole for each in figures}) == 1 or len(figures) > 3
    return columns if alike and wide.add_up(figures, free) else []


def _is_total(column: Column) -> bool:
    return "total" in meanings_in(column.header)


def _take_headers(choice: Choice, columns: list[Column]) -> None:
    if columns:
        choice.chosen.pop("units", None)
        choice.unclear.pop("units", None)
        choice.roles.wide = {column.place: column.header for column in columns}
        choice.roles.across = "product"

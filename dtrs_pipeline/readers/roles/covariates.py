"""Which columns hold the drivers, prices and stock. They take no column from another role."""

import re
from pathlib import Path

from dtrs_model import InputError
from dtrs_model.panel.layout import COST, IN_STOCK
from dtrs_pipeline.readers.cells.names import STRONG, WEAK, meanings_in
from dtrs_pipeline.readers.cells.numbers import FLAGS, MISSING
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.costs import names_a_cost
from dtrs_pipeline.readers.roles.money import why_money
from dtrs_pipeline.readers.roles.sample import Column

REGULAR = r"base|regular|reg(?=price)|list|normal|standard|original|full|msrp|rrp|uvp|catalog"
# What the retailer paid, or a rival asks, is not the shopper's price.
NOT_OURS = r"compet|rival|purchase|buy|wholesale|supplier|vendor|einkauf|achat|rate|index"
STOCK = r"(is)?instock(share|rate|flag|pct|percent)?|onshelf(availability)?|availability"
SHARE = r"^(0*[.,]\d+|0+|1([.,]0*)?|\d([.,]\d+)?e-\d+|(100([.,]0*)?|\d{1,2}([.,]\d+)?) ?%)$"


def take_drivers(path: Path, choice: Choice) -> None:
    """Set the named drivers aside first, so that none is taken for a promotion or a label."""
    columns = choice.sample.columns
    for name in choice.wanted.settings.drivers:
        alike = [c for c in columns if c.name == name] or [
            c for c in columns if plain(c.name) == plain(name)
        ]
        if alike:
            choice.roles.covariates[name] = alike[0].place
        elif choice.wanted.is_sales:
            header = ", ".join(repr(column.name[:60]) for column in columns[:30])
            raise InputError(
                f"{path} lacks the driver {name!r}. Its header is: {header}. Correct --drivers, "
                "or add the column."
            )


def find_prices(path: Path, choice: Choice) -> None:
    roles, wanted = choice.roles, choice.wanted
    if roles.wide:
        if roles.covariates:
            raise InputError(f"{path} is a wide table, which has no drivers. Give a row per date.")
        return
    for role in reversed(wanted.settings.money):
        given = choice.given.get(role)
        # A revenue only stands in for a price, or for its empty cells.
        priced = roles.covariates.get("price")
        if role == "revenue" and not (wanted.is_sales and "units" in choice.chosen):
            continue
        if role == "revenue" and priced is not None and not choice.sample.columns[priced].blank:
            continue
        free = [each for each in choice.free() if each.place not in roles.needed]
        free = [each for each in free if each.name != choice.given.get(COST)]
        named = [each for each in free if given and plain(each.name) == plain(given)]
        suited = [each for each in free if given != "" and _suits(role, each)]
        if found := named or sorted(suited, key=lambda each: -each.score(role)):
            roles.covariates[role] = found[0].place


def find_discount(choice: Choice) -> None:
    """Take a plan's depth of a deal, unless it is a driver of the model."""
    if "discount" not in choice.wanted.settings.drivers and (found := choice.ranked("discount")):
        choice.roles.covariates["discount"] = found[0][1].place


def find_stock(path: Path, choice: Choice) -> None:
    """Take a column of shares or flags. One that counts the units on hand is something else."""
    roles, given = choice.roles, choice.given.get(IN_STOCK)
    if not choice.wanted.is_sales or roles.wide or IN_STOCK in choice.wanted.roles or given == "":
        return
    for column in choice.free():
        named = (
            plain(column.name) == plain(given)
            if given
            else re.fullmatch(STOCK, plain(column.header))
        )
        if not named or column.place in roles.needed:
            continue
        cells = column.distinct.str.strip_chars().str.to_lowercase()
        if len(
            odd := cells.filter(~cells.str.contains(SHARE) & ~cells.is_in([*FLAGS, *MISSING, ""]))
        ):
            fault = (
                f"{column.name!r} holds {odd[0]!r}, and in_stock is a share from 0 to 1 or a flag"
            )
            if given:
                raise InputError(f"In {path}, {fault}. Convert it, or drop columns.in_stock.")
            roles.notes.append(f"Warning: {fault}. It is not used.")
        else:
            roles.covariates[IN_STOCK] = column.place
        return


def _suits(role: str, column: Column) -> bool:
    header = plain(column.header)
    if header == plain(role):
        return column.is_numeric or column.blank == 1
    if not column.is_numeric or re.search(NOT_OURS, header) or names_a_cost(column):
        return False
    if role == "revenue":
        return column.score(role) >= (WEAK if why_money(column) else STRONG)
    if re.search(REGULAR, header):
        return role == "base_price" and "price" in meanings_in(column.header)
    return role == "price" and column.score(role) >= STRONG

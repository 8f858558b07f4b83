"""Which column says what the retailer paid, and whether that is for one unit or for the line."""

import re

import polars as pl

from dtrs_model.panel.layout import COST
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.sample import Column

# The role of a column with the cost of all of a line's units.
LINE_COST = "cost of the line"
# Only these words may stand beside the cost. That of shipping, say, is something else.
_BESIDE = (
    r"(unit|unitari[oa]|unitaire|stuck|item|product|each|per|avg|average|standard|std|net|landed"
    r"|total|line|extended|amount|value|usd|eur|gbp|chf)*"
)
_COST = (
    r"(costs?(price)?|cogs|costof(goods(sold)?|sales)|(purchase|buy|buying)(price|cost)"
    r"|kosten|(einkaufs|einstands|ek)preis|ek|wareneinsatz|cout|prixdachat|costo|coste|custo"
    r"|inkoopprijs|себестоимость|成本|进价|原価)"
)
_OF_THE_LINE = r"total|line|extended|amount|value|cogs|costof|wareneinsatz"
# The figures overrule the header if they lie this many standard errors toward one reading.
CLEAR_ERRORS = 3


def names_a_cost(column: Column) -> bool:
    return bool(re.fullmatch(_BESIDE + _COST + _BESIDE, plain(column.header)))


def find_cost(choice: Choice) -> None:
    """Take the cost of a plan, or of sales that have a price. Without one, it gives no margin."""
    roles, wanted, given = choice.roles, choice.wanted, choice.given.get(COST)
    has_price = {"price", "base_price", "revenue"} & set(roles.covariates)
    is_taken = COST in (*wanted.settings.roles, *wanted.settings.drivers)
    if given == "" or is_taken or wanted.is_stock or (wanted.is_sales and not has_price):
        return
    free = [each for each in choice.free() if each.place not in roles.needed]
    named = [each for each in free if given and plain(each.name) == plain(given)]
    suited = [each for each in free if names_a_cost(each) and each.is_numeric]
    suited += [each for each in free if plain(each.header) == COST and each.blank == 1]
    if found := named or sorted(suited, key=lambda each: _is_of_the_line(choice, each)):
        if not _is_of_the_line(choice, found[0]):
            roles.covariates[COST] = found[0].place
        elif wanted.is_sales:
            roles.covariates[LINE_COST] = found[0].place


def _is_of_the_line(choice: Choice, column: Column) -> bool:
    """Over the price, a line's cost grows in proportion to its units, and a unit's does not."""
    from scipy.stats import linregress  # Slow to import, and few sales have a cost.

    said = bool(re.search(_OF_THE_LINE, plain(column.header)))
    if "units" not in choice.chosen:
        return said and not choice.wanted.is_sales
    units = choice.chosen["units"].figures
    money = {name: choice.sample.columns[place] for name, place in choice.roles.covariates.items()}
    priced = money.get("price") or money.get("base_price")
    price = priced.figures if priced else money["revenue"].figures / units
    logs = pl.DataFrame({"units": units, "ratio": column.figures / price}).select(pl.all().log())
    logs = logs.filter(pl.all_horizontal(pl.all().is_finite()))
    if len(logs) > 2 and logs["units"].n_unique() > 1:
        fit = linregress(logs["units"], logs["ratio"])
        if abs(fit.slope - 0.5) > CLEAR_ERRORS * fit.stderr:
            return bool(fit.slope > 0.5)
    return said

"""From a table's sample to its roles: first what is given, then what is clear, and else a stop."""

from pathlib import Path

from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.readers.cells.names import STRONG, meanings_in
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.roles import advice
from dtrs_pipeline.readers.roles.candidates import refuse
from dtrs_pipeline.readers.roles.choice import Choice
from dtrs_pipeline.readers.roles.costs import find_cost
from dtrs_pipeline.readers.roles.covariates import (
    find_discount,
    find_prices,
    find_stock,
    take_drivers,
)
from dtrs_pipeline.readers.roles.dating import find_date, find_end
from dtrs_pipeline.readers.roles.evidence import describes_products
from dtrs_pipeline.readers.roles.lines import find_shape, find_telltales
from dtrs_pipeline.readers.roles.money import has_cents, why_wide_money
from dtrs_pipeline.readers.roles.sample import Sample
from dtrs_pipeline.readers.roles.series import find_series
from dtrs_pipeline.readers.roles.stock import find_stock_figures, find_store_columns
from dtrs_pipeline.readers.roles.wanted import EVERY_COLUMN, Roles, Wanted
from dtrs_pipeline.readers.roles.wide import measure_of, refuse_odd_dates

# In this order. Labels come after, since they must suit what they label.
FIRST = ("units", "on_hand", "store", "promotion", "product")


def choose_roles(path: Path, sample: Sample, wanted: Wanted) -> Roles:
    choice, dated = Choice(sample, wanted), "date" in wanted.roles
    roles = choice.roles
    if wanted.with_covariates:
        take_drivers(path, choice)
    for role in filter(wanted.known.__contains__, SERIES):
        if role in wanted.roles:
            choice.take_known(role)
    for role in (*wanted.roles, *wanted.settings.date_parts * dated):
        choice.take_given(role)
    for role in wanted.roles:
        choice.take_own_name(role)
    if "end" in wanted.roles:
        find_end(choice)
    if dated:
        find_date(choice)
    if wanted.is_stock:
        find_store_columns(choice)
    for role in FIRST:
        if role in wanted.roles and not (roles.wide and role in (wanted.figure, roles.across)):
            choice.find(role)
    if wanted.is_sales:
        _complete_sales(choice)
    for role in wanted.roles:
        if role not in (*FIRST, "date", "end"):
            choice.find(role)
    for role in _missing(choice):
        choice.unclear.setdefault(role, ("", []))
    if wanted.is_stock and not choice.unclear:
        find_stock_figures(choice)
    if choice.unclear:
        refuse(path, choice)

    roles.places = {role: column.place for role, column in choice.chosen.items()}
    if roles.wide and roles.across == "date":
        header = [column.header for column in sample.columns]
        refuse_odd_dates(path, header, roles.wide, [column.place for column in choice.free()])
    if dated:
        find_shape(path, choice)
        said = meanings_in(choice.chosen["date"].header) if "date" in choice.chosen else frozenset()
        if roles.transactions or "day" in said:
            roles.by_month = False
        elif "month" in said or roles.wide or not wanted.is_sales:
            roles.by_month = True
    if wanted.is_sales:
        roles.telltales = find_telltales(choice)
    if wanted.with_covariates:
        if not wanted.is_sales:
            find_discount(choice)
        find_prices(path, choice)
        find_cost(choice)
        find_stock(path, choice)
    roles.caption = _caption(choice)
    attributes = set(map(plain, wanted.settings.attributes))
    unused = (c for c in advice.unused(choice) if plain(c.name) not in attributes)
    roles.unused = [c.place for c in unused if c.place != roles.caption]
    roles.notes += advice.notes(choice)
    return roles


def _complete_sales(choice: Choice) -> None:
    find_series(choice)
    if choice.roles.wide:
        _judge_wide_figures(choice)
    if not choice.roles.wide and choice.is_open("units"):
        # Named as units but unreadable: reading it lists the lines at fault.
        choice.take("units", [c for c in choice.free() if c.score("units") >= STRONG][:1])
    if (product := choice.chosen.get("product")) and product.header != "product":
        texts = filter(describes_products, choice.free())
        best = max(texts, key=lambda column: column.score("product"), default=None)
        choice.roles.description = best.place if best else None


def _caption(choice: Choice) -> int | None:
    if choice.roles.description is not None or "product" not in choice.chosen:
        return choice.roles.description
    texts = (c for c in choice.free() if describes_products(c) or plain(c.header) == "name")
    fixed = [c for c in texts if choice.sample.determines(choice.chosen["product"], c)]
    return max(fixed, key=lambda column: len(column.distinct)).place if fixed else None


def _judge_wide_figures(choice: Choice) -> None:
    columns = [choice.sample.columns[place] for place in choice.roles.wide]
    by_product = choice.roles.across == "product"
    reason = why_wide_money(columns, by_product, choice.sample.titles)
    if reason and EVERY_COLUMN not in choice.given.values():
        choice.unclear["units"] = (f"the figures look like money, since {reason}", [])
    elif reason or has_cents(columns):
        choice.roles.notes.append("Warning: the figures are read as units, but may be money.")
    elif EVERY_COLUMN not in choice.given.values() and not measure_of(columns[0].header):
        choice.roles.notes.append(
            "The figures are read as units. If they are money, so are the forecasts."
        )


def _missing(choice: Choice) -> list[str]:
    present = {*choice.chosen, *["date"] * ("year" in choice.chosen)}
    if choice.roles.wide:
        present |= {choice.roles.across, choice.wanted.figure}
    if choice.wanted.is_sales and not choice.given.get("product"):
        present.add("product")
    if choice.given.get("units") == "":
        present.add("units")
    return [role for role in choice.wanted.required if role not in present]

"""`dtrs order`: how much of each item to order, from a stock list and the published demand."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.workers import thread_pool
from dtrs_model.decisions.inventory.orders import DEFAULT_SERVICE, check_policy, orders
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.cli.display import messages, show_notice
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.cli.questions import Answers, answered, columns_in
from dtrs_pipeline.readers.lists.stock import STOCK_ROLES, read_stock
from dtrs_pipeline.readers.lists.supply import read_incoming, read_warehouses
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of


@dataclass(frozen=True)
class Lists:
    """The files that the command is given."""

    stock: Path
    incoming: Path | None
    warehouses: Path | None


@dataclass(frozen=True)
class _Tables:
    stock: pl.DataFrame
    incoming: pl.DataFrame | None
    warehouses: pl.DataFrame | None
    notices: list[str]


def order_stock(
    root: Path,
    lists: Lists,
    service: float | None,
    review_days: float,
    answers: Answers,
    output: Path | None,
) -> None:
    """Show or write the table of `Forecaster.order`, under the published plan and adjustments."""
    check_policy(service, review_days)
    published = Published.open(root)
    check_output(output, [*filter(None, vars(lists).values()), *published.inputs])
    tables = answered(partial(_read_lists, published, lists), answers)
    for notice in tables.notices:
        show_notice(notice)
    fitted = _up_to_date(published)
    with thread_pool(published.settings.forecast.n_jobs) as threads:
        demand = replace(published.demand(threads), fitted=fitted)
        try:
            result = orders(
                demand, tables.stock, service, review_days, tables.incoming, tables.warehouses
            )
        except InputError as error:
            files = ", ".join(str(path) for path in vars(lists).values() if path)
            raise InputError(f"{files}: {error}") from None

    table = result.table
    hand_over(published.described(table.drop("line")), output)
    for notice in result.notices:
        show_notice(f"{lists.stock}: {notice}")
    messages.print(
        f"\nOrder {table['order'].sum():,.0f} units of {(table['order'] > 0).sum():,} item(s), "
        f"{_aim(table, service)}. Demand is that of the lead time and {review_days or 1:g} more "
        f"day(s) after {fitted.last_day}. Of its {table['demand'].sum():,.0f} units, about "
        f"{table['expected_lost'].sum():,.0f} will find no stock."
    )


def _aim(table: pl.DataFrame, service: float | None) -> str:
    by_service = f"for {service or DEFAULT_SERVICE:g}% service"
    with_costs = table["holding_cost"].count() if "holding_cost" in table.columns else 0
    if with_costs == len(table):
        return "at the least expected cost"
    return (
        f"at the least cost where that is given, and else {by_service}"
        if with_costs
        else by_service
    )


def _up_to_date(published: Published) -> FittedForecaster:
    """Return the model with the day on which the sales now end.

    New days of an incomplete period bring no refit, so the model's own may be an earlier one.
    """
    fitted = published.forecaster.fitted
    if not (published.workspace / RAW_EXTRACTS.path).exists():
        return fitted
    try:
        coverage = extracts_of(published.workspace).coverage
        is_the_same = coverage.dates[-1] == published.manifest.origin
    except InputError:
        # A later run has stopped on other sales.
        return fitted
    return replace(fitted, days_past_origin=coverage.later_days) if is_the_same else fitted


def _read_lists(published: Published, lists: Lists, answers: Answers) -> _Tables:
    """The columns and conventions in `answers` are those of the lists, and not of the sales."""
    reading = {name: value for name, value in answers.items() if name.startswith("reading.")}
    usable = {*reading, "lead_days", "repeats", *(f"columns.{role}" for role in STOCK_ROLES)}
    if unusable := answers.keys() - usable:
        raise InputError(f"{min(unusable)} has no bearing on a stock list. Leave it out.")
    settings = published.as_now.updated(reading={"sheet": None}).with_values(reading)
    members = {mode: published.forecaster.fitted.mode(mode).members for mode in SERIES}

    warehouses = incoming = None
    notices: list[str] = []
    if lists.warehouses:
        warehouses, notices = read_warehouses(lists.warehouses, settings, members["store"])
        members["store"] = tuple(dict.fromkeys([*members["store"], *warehouses["warehouse"]]))
    lead_days = float(answers["lead_days"]) if "lead_days" in answers else None
    stock, about_stock = read_stock(
        lists.stock, settings, members, columns_in(answers), lead_days, answers.get("repeats")
    )
    notices += about_stock
    if lists.incoming:
        incoming, about_incoming = read_incoming(lists.incoming, settings, members)
        notices += about_incoming
    return _Tables(stock, incoming, warehouses, notices)

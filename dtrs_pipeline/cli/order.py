"""`dtrs order`: how much of each item to order, from a stock list and the published demand."""

from functools import partial
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.decisions.inventory.orders import check_policy, order_notices, orders
from dtrs_model.panel.layout import SERIES
from dtrs_pipeline.cli.display import messages, show_notice
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.cli.questions import Answers, answered, columns_in
from dtrs_pipeline.readers.lists.stock import STOCK_ROLES, read_stock


def order_stock(
    root: Path,
    path: Path,
    service: float,
    review_days: float,
    answers: Answers,
    output: Path | None,
) -> None:
    """Show or write the table of `Forecaster.order`, for the stock list at `path`."""
    check_policy(service, review_days)
    published = Published.open(root)
    check_output(output, [path, *published.inputs])
    stock, notices = answered(partial(_read_stock, published, path), answers)
    for notice in notices:
        show_notice(notice)
    fitted = published.forecaster.fitted
    demand = published.demand_of(stock)
    try:
        table = orders(fitted, demand, stock, service, review_days)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    hand_over(published.described(table.drop("line")), output)
    for notice in order_notices(table, demand):
        show_notice(f"{path}: {notice}")
    last_day = fitted.calendar.last_day(published.manifest.origin)
    messages.print(
        f"\nOrder {table['order'].sum():,.0f} units of {(table['order'] > 0).sum():,} item(s), for "
        f"{service:g}% service. Demand is that of the lead time and {review_days:g} more "
        f"day(s) after {last_day}."
    )


def _read_stock(
    published: Published, path: Path, answers: Answers
) -> tuple[pl.DataFrame, list[str]]:
    """Read the list. The columns and conventions in `answers` are its own, not the sales'."""
    reading = {name: value for name, value in answers.items() if name.startswith("reading.")}
    usable = {*reading, "lead_days", "repeats", *(f"columns.{role}" for role in STOCK_ROLES)}
    if unusable := answers.keys() - usable:
        raise InputError(f"{min(unusable)} has no bearing on a stock list. Leave it out.")
    settings = published.as_now.updated(reading={"sheet": None}).with_values(reading)
    members = {mode: published.forecaster.fitted.mode(mode).members for mode in SERIES}
    lead_days = float(answers["lead_days"]) if "lead_days" in answers else None
    return read_stock(
        path, settings, members, columns_in(answers), lead_days, answers.get("repeats")
    )

"""`dtrs recommend`: the products that a store should add, by the published model."""

import warnings
from datetime import timedelta
from pathlib import Path

import polars as pl

from dtrs_model import DataWarning, InputError
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.spelling import known_spellings, respelled, spelling_notice
from dtrs_pipeline.cli.display import messages, show_notice
from dtrs_pipeline.cli.output import check_output, hand_over
from dtrs_pipeline.cli.published import Published
from dtrs_pipeline.readers.lists.prices import price_list, recent_takings


def recommend_products(
    root: Path, store: str, top: int, by: str | None, price_file: Path | None, output: Path | None
) -> None:
    """Show or write the table of `Forecaster.recommend`."""
    if price_file and by == "units":
        raise InputError("--prices ranks by revenue. Leave out either it or --by units.")
    check_output(output, [price_file] if price_file else [])
    published = Published.open(root)
    check_output(output, published.inputs)
    forecaster = published.forecaster
    spellings = known_spellings(pl.Series([store]), forecaster.fitted.spellings["store"])
    if spellings:
        show_notice(spelling_notice("store", spellings))
        store = spellings[store]
    prices = None
    if price_file:
        prices = _listed_prices(published, price_file)
    elif by == "revenue":
        prices = _last_years_takings(published)

    # All products are ranked, to count those without a price. Only the top ones need a warning.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        ranked = forecaster.recommend(store, None, prices=prices, regular=published.regular)
    assert isinstance(ranked, pl.DataFrame)
    for failure in forecaster.fitted.failures_in(ranked.head(top)):
        show_notice(failure)
    hand_over(ranked.head(top), output)
    if ranked.is_empty():
        show_notice(f"Store {store} has had every product that is on sale.")
        return
    messages.print("The forecast is of units in the next three months, without a promotion.")
    if prices is not None and ranked["price"].has_nulls():
        unpriced = ranked["price"].null_count()
        show_notice(f"{unpriced:,} of {len(ranked):,} products have no price, and come last.")


def _listed_prices(published: Published, path: Path) -> pl.DataFrame:
    notices: list[str] = []
    listed = price_list(path, published.as_now, notices)
    prices, respellings = respelled(listed, published.forecaster.fitted.spellings)
    for notice in (*notices, *respellings):
        show_notice(notice)
    return prices


def _last_years_takings(published: Published) -> pl.DataFrame:
    calendar = published.forecaster.fitted.calendar
    origin = published.manifest.origin
    first_day = calendar.days_in(calendar.date_of(origin, 1 - calendar.span(YEAR)))[0]
    return recent_takings(published.as_now, first_day, calendar.last_day(origin) + timedelta(1))

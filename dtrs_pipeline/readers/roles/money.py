"""Figures that are money, though no name says so."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from dtrs_pipeline.readers.cells.names import STRONG, is_named, meanings_in
from dtrs_pipeline.readers.roles.sample import Column

# Prices in yen or rupiah have no cents, but they are round.
LEAST_STEP = 50


def why_money(column: Column) -> str | None:
    """Say why a column whose name leaves it open, such as `Sales`, holds money and not units."""
    sample, meanings = column.sample, meanings_in(column.header)
    if column.has_currency:
        return "it has a currency sign"
    is_plainly_units = column.score("units") >= STRONG or "demand" in meanings
    for units, price, amount in sample.products:
        if amount is column and (not is_plainly_units or is_named("price", price.header)):
            return f"it is {units.name!r} times {price.name!r}"
    if is_plainly_units or sample.sums_others(column):
        return None
    for units in sample.figures:
        if sample.is_priced(units, column):
            return f"it is {units.name!r} times a price for each product"
    cents = column.share(r"[.,]\d{3,}$") < 0.05 or "sold" in meanings
    if column.is_numeric and not column.is_whole and cents and "volume" not in meanings:
        return "its figures are not whole"
    for price in (each for each in sample.figures if is_named("price", each.header)):
        times = (column.figures / price.figures).filter(price.figures > 1).drop_nulls()
        times = times.filter(times != 0)
        if len(times) > 5 and ((times - times.round()).abs() < 1e-6).all():
            return f"its figures are multiples of {price.name!r}"
    others = [each for each in sample.figures if each is not column]
    profits = [each for each in others if "profit" in meanings_in(each.header)]
    if profits and not any(is_named("revenue", each.header) for each in others):
        return f"it stands beside {profits[0].name!r}, and no other column is the revenue"
    if step := _round_step(column.figures.drop_nulls().to_numpy()):
        return f"its figures are all multiples of {step:,}"
    return None


def _round_step(figures: np.ndarray) -> int | None:
    """Return the step in which whole figures move, if it is too large for a count of units."""
    distinct = np.unique(figures[np.abs(figures) < 1e15])
    step = int(np.gcd.reduce(distinct.astype(np.int64)))
    return step if len(distinct) > 8 and step >= LEAST_STEP and not (distinct % 1).any() else None


def why_wide_money(columns: Sequence[Column], by_product: bool, titles: str) -> str | None:
    """Say why a wide table's figures are money. `titles` is the text above its header."""
    if columns[0].has_currency:
        return "they have a currency sign"
    series = _cents(columns).T if by_product else _cents(columns)
    said = frozenset().union(*map(meanings_in, titles.split()))
    if said & {"revenue", "amount"} and not said & {"quantity", "volume", "measure"}:
        return "the title names money"
    if step := _round_step(series.ravel() / 100):
        return f"they are all multiples of {step:,}"
    varied = [each for each in series if len(np.unique(each)) > 3]
    # Halves and quarters of a kilogram have no common factor above 1.
    priced = sum(step > 100 and step % 100 > 0 for step in map(np.gcd.reduce, varied))
    return "those of a product are multiples of one price" if 3 * priced > len(varied) else None


def has_cents(columns: Sequence[Column]) -> bool:
    cents = _cents(columns)
    return bool(2 * np.count_nonzero(cents % 100) > np.count_nonzero(cents))


def _cents(columns: Sequence[Column]) -> np.ndarray:
    """Return the first (rows, columns) in hundredths, or zeros if any figure is finer than that."""
    figures = pl.DataFrame([column.figures[:100] for column in columns[:36]]).fill_null(0)
    cents = figures.to_numpy().clip(-1e12, 1e12) * 100
    exact = np.abs(cents - cents.round()).max(initial=0) < 1e-3
    return (cents.round() * exact).astype(np.int64)

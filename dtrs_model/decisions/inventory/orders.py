"""Order-up-to levels, from the distribution of demand over the lead time and review period."""

import numpy as np
import polars as pl
from scipy.special import betainc, gammaincinv

from dtrs_model.common.arrays import Floats, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import list_rows, refuse, refuse_blanks, refuse_repeats
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import KINDS
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.correlation import ErrorCorrelation

NEEDED, OPTIONAL = ("on_hand", "lead_days"), ("on_order", "pack")


def orders(
    fitted: FittedForecaster,
    demand: pl.DataFrame,
    stock: pl.DataFrame,
    service: float,
    review_days: float,
) -> pl.DataFrame:
    """Add `demand`, `order_up_to` and `order` to `stock`, as counted when the sales end.

    `demand` has every period of the items in `stock`. One that the model has never met gets nulls.
    `service` is the chance, in percent, that stock lasts until the next order arrives.
    """
    check_policy(service, review_days)
    _check(stock)
    days = stock["lead_days"].to_numpy() + review_days
    rows = (
        stock[list(SERIES)].with_row_index("item").join(demand, SERIES, maintain_order="left_right")
    )
    item, share = rows["item"].to_numpy().astype(int), _covered(fitted, stock, rows, days)
    units, spread = (rows[name].to_numpy().clip(0) for name in ("forecast", "std"))
    in_pieces = fitted.sells_by_the_piece(stock)
    # Whole bounds hide how much a slow seller's count varies.
    spread = np.maximum(spread, in_pieces[item] * np.sqrt(np.minimum(units, 2)))

    def total(values: Floats) -> Floats:
        return sum_by(item, share * values, len(stock))

    mean, typical = total(units), total(spread) / np.maximum(total(np.ones(len(rows))), 1e-9)
    lasting = ErrorCorrelation.pooled([fitted.model.error_correlation(False)]).lasting(typical)
    variance = (1 - lasting) * total(spread**2) + lasting * total(spread) ** 2
    level = np.zeros(len(stock))
    for chosen, quantile in ((in_pieces, _count_quantile), (~in_pieces, _gamma_quantile)):
        chosen = chosen & (mean > 0)
        level[chosen] = quantile(np.maximum(mean[chosen], 1e-9), variance[chosen], service / 100)

    given = {name: pl.col(name) if name in stock.columns else pl.lit(None) for name in OPTIONAL}
    short = (pl.col("order_up_to") - pl.col("on_hand") - given["on_order"].fill_null(0)).clip(0)
    pack = pl.coalesce(given["pack"], pl.when(pl.Series(in_pieces)).then(1))
    known = np.isin(np.arange(len(stock)), item) | (fitted.kinds(stock) == KINDS[0]).to_numpy()
    found = {"demand": mean, "order_up_to": level}
    table = stock.with_columns(
        pl.Series(name, np.where(known, each, np.nan), nan_to_null=True)
        for name, each in found.items()
    )
    return table.with_columns(order=pl.coalesce((short / pack).round(9).ceil() * pack, short))


def days_reached(fitted: FittedForecaster, periods: int) -> Floats:
    """Return the days from the end of the sales to the start of each period ahead, and the end."""
    calendar = fitted.calendar
    lengths = (len(calendar.days_in(calendar.date(fitted.origin + n + 1))) for n in range(periods))
    return np.cumsum([0.0, *lengths])


def _covered(
    fitted: FittedForecaster, stock: pl.DataFrame, rows: pl.DataFrame, days: Floats
) -> Floats:
    """Return the share of each row's period that lies within its item's `days`."""
    ahead = rows.select(fitted.calendar.numbers() - fitted.origin).to_series().to_numpy()
    ends = days_reached(fitted, max(ahead.max(initial=0), fitted.settings.horizon))
    if len(far := stock.filter(days > ends[-1])):
        enough = int(days.max() / fitted.calendar.days) + 2
        raise InputError(
            f"The forecast reaches {ends[-1]:g} days, but {len(far):,} item(s) need up to "
            f"{days.max():g} for their lead time and the review period:\n{list_rows(far.head(3))}\n"
            f"Correct them, or run again with --horizon {enough}."
        )
    return np.clip(
        (days[rows["item"].to_numpy()] - ends[ahead - 1]) / np.diff(ends)[ahead - 1], 0, 1
    )


def check_policy(service: float, review_days: float) -> None:
    if not 50 <= service < 100:
        raise InputError(f"The service level is {service:g}; use a percentage from 50 to 99.9.")
    if not 0 <= review_days < np.inf:
        raise InputError(f"The review period is {review_days:g}; use days, from 0.")


def _check(stock: pl.DataFrame) -> None:
    refuse_blanks(stock, [*SERIES, *NEEDED])
    refuse_repeats(stock, SERIES)
    for name in filter(stock.columns.__contains__, ("lead_days", "on_order")):
        refuse(stock, pl.col(name) < 0, f"have a negative {name}", "Give 0 or more.")
    if "pack" in stock.columns:
        refuse(stock, pl.col("pack") <= 0, "have no units in a pack", "Give 1 or more, or none.")


def _gamma_quantile(mean: Floats, variance: Floats, share: float) -> Floats:
    scale = np.maximum(variance / mean, 1e-9 * mean)
    return gammaincinv(mean / scale, share) * scale


def _count_quantile(mean: Floats, variance: Floats, share: float) -> Floats:
    """Return the count whose negative binomial probability is nearest to `share`.

    Always rounding up would give slow sellers far more service than was asked for.
    """
    chance = mean / np.maximum(variance, 1.001 * mean)
    size = mean * chance / (1 - chance)

    def below(count: Floats) -> Floats:
        return np.where(count < 0, -np.inf, betainc(size, np.maximum(count, 0) + 1, chance))

    low, high = np.full(len(mean), -1.0), np.ceil(mean + np.sqrt(mean / chance / (1 - share)))
    while np.any(high - low > 1):
        middle = np.ceil((low + high) / 2)
        enough = below(middle) >= share
        low, high = (
            np.where(enough, low, np.minimum(middle, high - 1)),
            np.where(enough, middle, high),
        )
    return np.where(share - below(low) < below(high) - share, low, high)

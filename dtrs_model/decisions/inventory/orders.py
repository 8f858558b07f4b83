"""Orders under a periodic-review, order-up-to policy: the (R, S) system of the textbooks.

See Silver, Pyke and Thomas, *Inventory and Production Management in Supply Chains*. An order that
is placed today must last until the next one arrives: for the lead time L plus the review period R.
With D the demand over this protection interval, and a the cycle service level,

    S     = the a-quantile of D
    order = max(S - (on_hand + on_order - backorders), 0), rounded up to whole packs.

Period t has a forecast m[t] with standard deviation s[t], and the share w[t] of its days lies in
the interval. One item's errors in any two periods have the correlation rho. So

    E[D]   = sum(w m)
    Var[D] = (1 - rho) sum(w s^2) + rho sum(w s)^2.

D is taken as negative binomial for a product that sells by the piece, and as gamma otherwise.
"""

from collections.abc import Iterator
from numbers import Real

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import list_rows
from dtrs_model.decisions.inventory.stock import check_stock
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import KNOWN_ITEMS
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.correlation import ErrorCorrelation
from dtrs_model.uncertainty.quantiles import count_quantile, gamma_quantile

DEFAULT_SERVICE = 95.0
# A slow seller's bounds are whole numbers, often both 0, which hides how much its count varies.
# So a count gets at least a Poisson's variance, up to this much. The cap leaves a faster seller
# to its own bounds, which may be narrower than a Poisson's. Set by judgement.
POISSON_FLOOR_UP_TO = 2


def orders(
    fitted: FittedForecaster,
    demand: pl.DataFrame,
    stock: pl.DataFrame,
    service: float,
    review_days: float,
) -> pl.DataFrame:
    """Add `demand` (E[D]), `order_up_to` (S) and `order` to `stock`.

    An item that has never sold and has no forecast gets nulls.

    Args:
        fitted: The forecaster that made `demand`.
        demand: The `forecast` and `std` of every period, for the items in `stock` at least.
        stock: As it was counted when the sales end.
        service: The chance, in percent, that stock lasts until the next order arrives.
        review_days: The days from this order to the next.
    """
    check_policy(service, review_days)
    check_stock(stock)
    rows = (
        stock[list(SERIES)].with_row_index("item").join(demand, SERIES, maintain_order="left_right")
    )
    by_piece = fitted.sells_by_the_piece(stock)
    mean, variance = _demand_moments(fitted, stock, rows, review_days, by_piece)

    level = np.zeros(len(stock))
    for items, quantile in ((by_piece, count_quantile), (~by_piece, gamma_quantile)):
        selling = items & (mean > 0)
        level[selling] = quantile(np.maximum(mean[selling], 1e-9), variance[selling], service / 100)

    has_forecast = np.isin(np.arange(len(stock)), rows["item"].to_numpy())
    # An item that has sold, and is no longer forecast, has a demand of zero.
    is_known = has_forecast | (fitted.kinds(stock) == KNOWN_ITEMS).to_numpy()
    table = stock.with_columns(
        demand=pl.Series(np.where(is_known, mean, np.nan), nan_to_null=True),
        order_up_to=pl.Series(np.where(is_known, level, np.nan), nan_to_null=True),
    )
    if table["order_up_to"].count() == 0:
        raise InputError(_about_unknown_items(table))
    return table.with_columns(order=_order_quantity(stock, by_piece))


def check_policy(service: float, review_days: float) -> None:
    """Refuse a service level or a review period that makes no sense."""
    for name, value in {"service": service, "review_days": review_days}.items():
        if not isinstance(value, Real):
            raise InputError(f"{name} is {value!r}; give one number.")
    if not 50 <= service < 100:
        raise InputError(f"The service level is {service:g}; use a percentage from 50 to 99.9.")
    if not 0 <= review_days < np.inf:
        raise InputError(f"The review period is {review_days:g}; use days, from 0.")


def order_notices(table: pl.DataFrame, demand: pl.DataFrame) -> Iterator[str]:
    """Name the orders in `table` that need a second look. `demand` is that of its items alone."""
    negative = table.filter(pl.col("on_hand") < 0)
    if len(negative):
        yield (
            f"{len(negative):,} item(s) have a negative on_hand, which is taken as an empty shelf:"
            f"\n{_listed(negative)}\nGive units that are owed to customers as backorders."
        )
    unknown = table.filter(pl.col("order").is_null())
    if len(unknown):
        yield f"{_about_unknown_items(unknown)} Their orders are left empty."
    idle = table.filter(demand=0).join(demand, SERIES, "anti", maintain_order="left")
    if len(idle):
        yield (
            f"{len(idle):,} item(s) seem gone or out of season, and need no order beyond any "
            f"backorders:\n{_listed(idle)}"
        )
    if "failed_test" in demand.columns and demand["failed_test"].any():
        count = demand.filter("failed_test").n_unique(SERIES)
        yield f"{count:,} item(s) have a kind of forecast that failed its test. Check their orders."


def days_reached(fitted: FittedForecaster, periods: int) -> Floats:
    """Return (periods + 1,) days from the end of the sales: 0, and then to each period's end."""
    calendar = fitted.calendar
    dates = (calendar.date(fitted.origin + ahead) for ahead in range(1, periods + 1))
    return np.cumsum([0.0, *(len(calendar.days_in(day)) for day in dates)])


def _demand_moments(
    fitted: FittedForecaster,
    stock: pl.DataFrame,
    rows: pl.DataFrame,
    review_days: float,
    by_piece: Bools,
) -> tuple[Floats, Floats]:
    """Return (items,) E[D] and Var[D], from `rows` of demand that each name their `item`."""
    item = rows["item"].to_numpy().astype(int)
    share = _share_in_interval(fitted, stock, rows, stock["lead_days"].to_numpy() + review_days)
    units = rows["forecast"].to_numpy().clip(0)
    least_std = by_piece[item] * np.sqrt(np.minimum(units, POISSON_FLOOR_UP_TO))
    std = np.maximum(rows["std"].to_numpy().clip(0), least_std)

    def over_interval(values: Floats) -> Floats:
        return sum_by(item, share * values, len(stock))

    periods = np.maximum(over_interval(np.ones(len(rows))), 1e-9)
    # Orders may well be made without a plan, so take the errors of forecasts that had none.
    correlation = ErrorCorrelation.pooled([fitted.model.error_correlation(planned=False)])
    rho = correlation.serial_correlation(
        over_interval(units) / periods, over_interval(std) / periods, by_piece
    )
    variance = (1 - rho) * over_interval(std**2) + rho * over_interval(std) ** 2
    return over_interval(units), variance


def _share_in_interval(
    fitted: FittedForecaster, stock: pl.DataFrame, rows: pl.DataFrame, days: Floats
) -> Floats:
    """Return (rows,) the share of each row's period that lies within its item's `days`."""
    ahead = rows.select(fitted.calendar.numbers() - fitted.origin).to_series().to_numpy()
    ends = days_reached(fitted, max(ahead.max(initial=0), fitted.settings.horizon))
    beyond = stock.filter(days > ends[-1])
    if len(beyond):
        enough = int(days.max() / fitted.calendar.days) + 2
        raise InputError(
            f"The forecast reaches {ends[-1]:g} days, but {len(beyond):,} item(s) need up to "
            f"{days.max():g} for their lead time and the review period:\n"
            f"{list_rows(beyond.head(3))}\n"
            f"Correct them, or forecast further: horizon={enough}, or dtrs run --horizon {enough}."
        )
    days_into_period = days[rows["item"].to_numpy()] - ends[ahead - 1]
    return np.clip(days_into_period / np.diff(ends)[ahead - 1], 0, 1)


def _order_quantity(stock: pl.DataFrame, by_piece: Bools) -> pl.Expr:
    """Raise the inventory position to `order_up_to`, in whole packs, or else whole pieces."""
    on_order, backorders = (
        pl.col(name).fill_null(0) if name in stock.columns else 0
        for name in ("on_order", "backorders")
    )
    shortfall = (pl.col("order_up_to") - pl.col("on_hand").clip(0) - on_order + backorders).clip(0)
    pack: pl.Expr = pl.when(pl.Series(by_piece)).then(1)
    if "pack" in stock.columns:
        pack = pl.coalesce("pack", pack)
    # Rounded first, or an error in the last bit would cost a further pack.
    packs = (shortfall / pack).round(9).ceil()
    return pl.coalesce(packs * pack, shortfall)


def _about_unknown_items(rows: pl.DataFrame) -> str:
    return (
        f"{len(rows):,} line(s) have no forecast, since that store has not sold that product:\n"
        f"{_listed(rows)}\nCompare their ids with the sales, zeros in front included, or give "
        "them a like adjustment."
    )


def _listed(rows: pl.DataFrame) -> str:
    """List the first few items, with their `line` if they come from a file."""
    return list_rows(rows.select("^line$", *SERIES).head(5))

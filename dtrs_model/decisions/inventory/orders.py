"""From a table of stock to a table of orders, a block of lines at a time.

Stock is reviewed every so many days, and demand that finds none is lost. `policies.py` has the
rules by which an order is chosen.
"""

from dataclasses import dataclass
from functools import partial
from numbers import Real

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, Ints, spans
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import list_rows
from dtrs_model.common.workers import on_threads
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.inventory.marginals import marginals_of, period_starts
from dtrs_model.decisions.inventory.policies import FIGURES, Sources, Stock, order_lines
from dtrs_model.decisions.inventory.rollout import cycles_played
from dtrs_model.decisions.inventory.stock import (
    about_unlisted_warehouses,
    check_warehouses,
    checked_incoming,
    checked_stock,
    listed_items,
)
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import KNOWN_ITEMS
from dtrs_model.panel.layout import SERIES
from dtrs_model.uncertainty.paths import MOST_PATHS, Marginals, normal_scores

DEFAULT_SERVICE = 95.0
DAYS_A_WEEK = 7
# A block has about this many items times periods. It bounds memory, and changes no result.
BLOCK_CELLS = 400_000
# The lines that a thread takes at a time.
CHUNK_LINES = 1000
# A line gets enough paths for this many to lie beyond its quantile. More would cost time, and move
# few orders. Set by judgement.
PATHS_IN_TAIL = 40
# In the stock games of earlier periods, 256 paths cost 0.2% more than 1,024.
LEAST_PATHS = 512
# A warehouse's stores are paired at random, which is less even than the paths of one item are.
LEAST_POOLED_PATHS = 1024
# What two stores' sales of one product have in common. Those of a warehouse mostly share a market.
SHARED_BY_STORES = ((), ("category",), ("market",), ("product",))


@dataclass(frozen=True)
class Orders:
    """The stock with its `figures` added, and `notices` of the lines that need a second look."""

    table: pl.DataFrame
    figures: list[str]
    notices: list[str]


def check_policy(service: float | None, review_days: float) -> None:
    """Refuse a service level or a review period that makes no sense."""
    service = DEFAULT_SERVICE if service is None else service
    for name, value in {"service": service, "review_days": review_days}.items():
        if not isinstance(value, Real):
            raise InputError(f"{name} is {value!r}; give one number.")
    if not 50 <= service < 100:
        raise InputError(f"The service level is {service:g}; use a percentage from 50 to 99.9.")
    if not 0 <= review_days < np.inf:
        raise InputError(f"The review period is {review_days:g}; use days, from 0.")


def orders(
    demand: Demand,
    stock: pl.DataFrame,
    service: float | None,
    review_days: float,
    incoming: pl.DataFrame | None = None,
    warehouses: pl.DataFrame | None = None,
) -> Orders:
    """Work out the table of `Forecaster.order`, from tables with ids as in the sales.

    A line whose item has never sold, and has no forecast, gets nulls.
    """
    fitted = demand.fitted
    check_policy(service, review_days)
    lines = checked_stock(stock)
    notices = []
    if review_days == 0:
        review_days = 1
        notices.append(
            "An order must last for some time, so a review period of 0 is taken as 1 day."
        )
    if service is not None and len(with_costs := lines.drop_nulls("holding_cost")):
        raise InputError(
            f"{len(with_costs):,} of {len(lines):,} line(s) of the stock have costs, which decide "
            f"their service level:\n{listed_items(with_costs)}\nLeave out either the service "
            "level, or holding_cost and shortage_cost. Lines without costs get "
            f"{DEFAULT_SERVICE:g}%: for another level, order them separately."
        )
    due = None
    if incoming is not None and len(incoming):
        due, about_incoming = checked_incoming(incoming, lines, fitted)
        notices += about_incoming
    sources = _sources(fitted, lines, warehouses)
    if warehouses is not None:
        notices += about_unlisted_warehouses(warehouses, lines)
    arrays = _as_arrays(fitted, lines, due, sources, service or DEFAULT_SERVICE, review_days)
    periods = _periods_needed(demand, stock, arrays, review_days)

    figures = np.empty((len(lines), len(FIGURES)))
    has_forecast, has_sold, has_failed = np.zeros((3, len(lines)), bool)
    block_of_line = (sources["place"].rle().struct["len"].cum_sum() - 1) * periods // BLOCK_CELLS
    for block in sources.with_columns(block=block_of_line[sources["place"]]).partition_by("block"):
        items = block.select(SERIES).unique(maintain_order=True)
        forecasts = demand.in_detail_of(items, periods)
        marginals = marginals_of(fitted, items, forecasts, periods)
        places, block_figures = _order_block(demand, arrays, block, items, marginals, review_days)
        figures[places] = block_figures
        has_sold[block.filter(fitted.kinds(block) == KNOWN_ITEMS)["place"]] = True
        has_forecast[block.join(forecasts, SERIES, "semi")["place"]] = True
        if "failed_test" in forecasts.columns:
            has_failed[block.join(forecasts.filter("failed_test"), SERIES, "semi")["place"]] = True

    # An item that has sold, and is no longer forecast, has a demand of zero.
    figures[~(has_forecast | has_sold)] = np.nan
    results = pl.DataFrame(figures, FIGURES, orient="row").fill_nan(None)
    if "shelf_life_days" not in stock.columns:
        results = results.drop("expected_waste")
    table = stock.with_columns(results)
    if table["order"].count() == 0:
        raise InputError(_about_unknown_items(table))
    notices += _notices(table, has_sold & ~has_forecast, has_failed)
    return Orders(table, results.columns, notices)


def _sources(
    fitted: FittedForecaster, lines: pl.DataFrame, warehouses: pl.DataFrame | None
) -> pl.DataFrame:
    """Return the items whose demand the line at each `place` meets, in the order of the lines.

    For a warehouse's store, `store_place` is the line that has the store's own stock, or else -1.
    """
    places = lines.select(SERIES).with_row_index("place").cast({"place": pl.Int64})
    if warehouses is None:
        return places.with_columns(store_place=pl.lit(-1, pl.Int64))
    check_warehouses(warehouses, fitted)
    pairs = warehouses.select(supplier="warehouse", supplied="store").unique()
    if places.join(pairs, left_on="store", right_on="supplier", how="semi").is_empty():
        raise InputError(
            f"No line of the stock names a warehouse, such as {pairs['supplier'].min()!s}, as its "
            "store. Add their lines, or leave the warehouses out."
        )
    sources = places.join(pairs, left_on="store", right_on="supplier", how="left")
    sources = sources.select("place", "product", store=pl.coalesce("supplied", "store"))
    sources = sources.join(places.rename({"place": "store_place"}), SERIES, "left")
    is_another_line = pl.col("store_place") != pl.col("place")
    store_place = pl.when(is_another_line).then("store_place").otherwise(-1)
    return sources.with_columns(store_place=store_place).sort("place", "store")


def _as_arrays(
    fitted: FittedForecaster,
    lines: pl.DataFrame,
    due: pl.DataFrame | None,
    sources: pl.DataFrame,
    service: float,
    review_days: float,
) -> Stock:
    def column(name: str, blank: float) -> Floats:
        return lines[name].fill_null(blank).to_numpy(writable=True)

    # Nothing says when `on_order` comes. The sooner it does, the less is left of it to count on.
    at_once = np.maximum(column("on_hand", 0), 0) + column("on_order", 0)
    deliveries = pl.DataFrame({"units": at_once, "due_days": 0.0}).with_row_index("place")
    if due is not None:
        deliveries = pl.concat([deliveries, due]).sort("place", maintain_order=True)

    holding_per_cycle = column("holding_cost", np.nan) * review_days / DAYS_A_WEEK
    holding = holding_per_cycle / column("shortage_cost", np.nan)
    chance = np.where(np.isnan(holding), service / 100, 1 / (1 + holding))
    pack = column("pack", 0)
    return Stock(
        lead_days=column("lead_days", 0),
        owed=column("backorders", 0),
        shelf_life=column("shelf_life_days", np.inf),
        pack=np.where(pack > 0, pack, fitted.sells_by_the_piece(lines)),
        min_order=column("min_order", 0),
        service=chance,
        holding=holding,
        paths=paths_for(chance, np.bincount(sources["place"]) > 1),
        first_due=np.append(0, np.bincount(deliveries["place"]).cumsum()),
        due_days=deliveries["due_days"].to_numpy(writable=True),
        due_units=deliveries["units"].to_numpy(writable=True),
    )


def paths_for(service: Floats, is_pooled: Bools) -> Ints:
    """Return how many paths each line gets: a power of 2, which a Sobol sequence needs."""
    wanted = 2 ** np.ceil(np.log2(PATHS_IN_TAIL / np.maximum(1 - service, 1e-9)))
    least = np.where(is_pooled, LEAST_POOLED_PATHS, LEAST_PATHS)
    return np.clip(wanted, least, MOST_PATHS).astype(np.int64)


def _periods_needed(demand: Demand, stock: pl.DataFrame, arrays: Stock, review_days: float) -> int:
    """Return how many periods to forecast. They must reach the next delivery of every line.

    Later cycles and expiries are played on the forecast as far as it goes.
    """
    fitted = demand.fitted
    today = fitted.days_past_origin
    ends = period_starts(fitted, demand.periods)[1:] - today
    days = arrays.lead_days + review_days
    beyond = stock.filter(days > ends[-1])
    if len(beyond):
        enough = int((today + days.max()) / fitted.calendar.days) + 2
        raise InputError(
            f"The forecast reaches {ends[-1]:g} days, but {len(beyond):,} item(s) need up to "
            f"{days.max():g} for their lead time and the review period:\n"
            f"{list_rows(beyond.head(3))}\n"
            f"Correct them, or forecast further: horizon={enough}, or dtrs run --horizon {enough}."
        )
    if not (np.isnan(arrays.holding).all() and np.isinf(arrays.shelf_life).all()):
        longest_lead = arrays.lead_days.max()
        shelf_life = arrays.shelf_life[np.isfinite(arrays.shelf_life)].max(initial=0)
        cycles = cycles_played(longest_lead, float(review_days))
        days = np.array([longest_lead + max(cycles * review_days, shelf_life)])
    return min(int(np.searchsorted(ends, days.max())) + 1, len(ends))


def _order_block(
    demand: Demand,
    stock: Stock,
    block: pl.DataFrame,
    items: pl.DataFrame,
    marginals: Marginals,
    review_days: float,
) -> tuple[Ints, Floats]:
    """Return the places of a `block` of sources' lines, and their (lines, `FIGURES`)."""
    fitted = demand.fitted
    places, first = np.unique(block["place"].to_numpy(), return_index=True)
    item = block.join(items.with_row_index("item"), SERIES, maintain_order="left")["item"]
    components = fitted.correlation_components(pl.DataFrame())
    sources = Sources(
        lines=places,
        first=np.append(first, len(block)),
        item=item.to_numpy().astype(np.int64),
        store_line=block["store_place"].to_numpy(writable=True),
        correlation=min(sum(components[common] for common in SHARED_BY_STORES), 1.0),
    )
    scores = normal_scores(fitted.settings.seed)
    today = float(fitted.days_past_origin)
    order = partial(order_lines, stock, sources, marginals, scores, float(review_days), today)
    chunks = spans(len(places), CHUNK_LINES)
    by_chunk = on_threads(lambda chunk: order(chunk.start, chunk.stop), chunks, demand.threads)
    return places, np.concatenate(list(by_chunk))


def _notices(table: pl.DataFrame, is_idle: Bools, has_failed: Bools) -> list[str]:
    notices = []
    negative = table.filter(pl.col("on_hand") < 0)
    if len(negative):
        notices.append(
            f"{len(negative):,} item(s) have a negative on_hand, which is taken as an empty shelf:"
            f"\n{listed_items(negative)}\nGive units that are owed to customers as backorders."
        )
    unknown = table.filter(pl.col("order").is_null())
    if len(unknown):
        notices.append(f"{_about_unknown_items(unknown)} Their orders are left empty.")
    if is_idle.any():
        notices.append(
            f"{is_idle.sum():,} item(s) seem gone or out of season, and need no order beyond any "
            f"backorders:\n{listed_items(table.filter(is_idle))}"
        )
    if has_failed.any():
        notices.append(
            f"{has_failed.sum():,} item(s) have a kind of forecast that failed its test. Check "
            "their orders."
        )
    return notices


def _about_unknown_items(rows: pl.DataFrame) -> str:
    return (
        f"{len(rows):,} line(s) have no forecast, since that store has not sold that product:\n"
        f"{listed_items(rows)}\nCompare their ids with the sales, zeros in front included, or give "
        "them a like adjustment."
    )

"""Lists of the products that each store has not had: by affinity, by units or by revenue.

`affinity.py` says how soon a store will take a product. What it would then sell is

    forecast = chance * the model's forecasts over the coming quarter, from `units.py`
    chance   = P(the product is still on sale anywhere)
               * P(it sells in this store in a month)
               * for weeks and days, its share of periods with a sale in such a month

`sale_chances.py` gives a chance c of a sale in a month, as learnt from stores that chose the
product. That holds for what nearly every other store has. Anything else sells as far as it suits
this store, which its affinity tells. With s the share of other stores that have the product,

    P(it sells in a month) = s^4 c  +  (1 - s^4) * usual c * exp(affinity) / usual exp(affinity)

where "usual" is the mean over what this store is likely to take. Where the sales list their zeros,
the model's forecasts already allow for periods without a sale, and only the last ratio is applied.
"""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrameOrQuery,
    column_names,
    refuse_non_numbers,
    streamed,
    text_of,
    to_lazy,
)
from dtrs_model.common.workers import on_threads
from dtrs_model.decisions.assortment.affinity import Affinity
from dtrs_model.decisions.assortment.origins import Backtest
from dtrs_model.decisions.assortment.purchases import LAST_YEAR, Purchases
from dtrs_model.decisions.assortment.sale_chances import SaleChances
from dtrs_model.decisions.assortment.signals import SignalSettings
from dtrs_model.decisions.assortment.units import QuarterForecasts
from dtrs_model.decisions.demand.adjustments import NO_LINES, SELECTORS, each_line
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.forecasting.outcomes import NEW_PAIRINGS
from dtrs_model.tensor.ranking import best_columns

Order = Literal["units", "revenue", "affinity"]
# To rank by units, about this many pairs are forecast, chosen by a rough estimate. Each store gets
# at least so many for every place in its list. Both trade time against a missed product.
FORECAST_PAIRS = 500_000
SHORTLIST_FACTOR = 5
# The power of s above. On validation months of three real panels, 4 ranked a little better than 1
# or 2.
BREADTH_POWER = 4
# The products of the store's own that a reason names.
NAMED_PRODUCTS = 2
BEST_SELLER = "a best-seller"
NO_LINK = "sells in other stores"
_SHORTLIST = {
    "store": pl.Int64,
    "column": pl.Int64,
    "affinity": pl.Float64,
    "adoption": pl.Float64,
    "chance": pl.Float64,
    "multiplier": pl.Float64,
}


class Recommender:
    """Answers for one fitted forecaster. Its own model is fitted at the first question."""

    def __init__(self, fitted: FittedForecaster, without: tuple[str, ...] = ()) -> None:
        """`without` is for ablations: see `SignalSettings`."""
        self.fitted = fitted
        self._settings = SignalSettings(fitted.settings.seed, without)
        self._affinity: Affinity | None = None

    @cached_property
    def purchases(self) -> Purchases:
        return Purchases.of(self.fitted)

    @property
    def backtest(self) -> Backtest | None:
        """How the lists did beside best-sellers, once any have been made."""
        return self._affinity.backtest if self._affinity else None

    def recommend(
        self,
        store: str | None,
        top: int | None,
        by: Order,
        *,
        prices: pl.DataFrame | None = None,
        lines: pl.DataFrame = NO_LINES,
        regular: str | None = None,
        threads: int = 1,
    ) -> pl.DataFrame:
        """Return the table of `Forecaster.recommend`, under the checked adjustment `lines`."""
        fitted = self.fitted
        if by not in get_args(Order):
            raise InputError(f"by is {by!r}; use one of {get_args(Order)}.")
        stores = self._open_stores
        if store is not None:
            stores = np.array([fitted.mode("store").code_of(store)])
        forecasts = QuarterForecasts(fitted, self.purchases, regular, threads)
        price = self._prices(prices, by)

        pairs = pl.DataFrame(schema=_SHORTLIST | {"product": pl.Int64})
        if self._has_candidates(stores):
            if self._affinity is None:
                self._affinity = Affinity.learn(self.purchases, self._settings, threads)
            pairs = self._shortlist(stores, top, by, price, lines, forecasts)
        pairs = self._with_units(pairs, lines, forecasts)
        if price is not None:
            each = pl.Series(price[pairs["product"].to_numpy()], nan_to_null=True)
            pairs = pairs.with_columns(price=each, revenue=pl.col("forecast") * each)
            if fitted.covariates.costs is not None:
                codes = {mode: pairs[mode].to_numpy() for mode in ("store", "product")}
                cost = pl.Series(fitted.covariates.costs.at(codes, 0.0), nan_to_null=True)
                pairs = pairs.with_columns(margin=pl.col("forecast") * (pl.col("price") - cost))

        measure = "forecast" if by == "units" else by
        keys = ["store", measure, "product"]
        pairs = pairs.sort(keys, descending=[False, True, False], nulls_last=True)
        pairs = pairs.with_columns(rank=pl.int_range(1, pl.len() + 1).over("store"))
        return self._named(pairs if top is None else pairs.filter(pl.col("rank") <= top))

    @cached_property
    def _open_stores(self) -> Ints:
        """The codes of the stores that sold anything in the last year."""
        purchases = self.purchases
        return np.unique(purchases.codes["store"][purchases.sold & LAST_YEAR > 0])

    def _has_candidates(self, stores: Ints) -> bool:
        """Whether any of `stores` lacks a product that is on sale. If not, nothing is fitted."""
        codes = self.purchases.codes
        is_on_sale = self.purchases.on_sale > 0
        had = np.isin(codes["store"], stores) & is_on_sale[codes["product"]]
        return bool(had.sum() < len(stores) * is_on_sale.sum())

    def _prices(self, prices: pl.DataFrame | None, by: Order) -> Floats | None:
        """Return (products,) the listed prices, or for revenue the model's. NaN is unknown."""
        fitted = self.fitted
        products = fitted.mode("product").ids
        if prices is not None:
            listed = products.replace_strict(prices["product"], prices["price"], default=None)
            return listed.cast(pl.Float64).to_numpy()
        if by != "revenue":
            return None
        if fitted.covariates.prices is None:
            raise InputError("The model has no prices. Give prices=, or rank by units.")
        rows = products.to_frame().with_columns(
            *(pl.lit("").alias(name) for name in fitted.layout.ids if name != "product"),
            date=fitted.calendar.date(fitted.origin + 1),
        )
        return fitted.regular_prices(rows).to_numpy()

    def _shortlist(
        self,
        stores: Ints,
        top: int | None,
        by: Order,
        price: Floats | None,
        lines: pl.DataFrame,
        forecasts: QuarterForecasts,
    ) -> pl.DataFrame:
        """Return the pairs that may reach the `top`, as codes, with their scores."""
        model = self._affinity
        assert model is not None
        products = model.signals.products
        length = top or len(products)
        worth = None
        if by != "affinity":
            length = max(SHORTLIST_FACTOR * length, FORECAST_PAIRS // len(stores))
            if length < len(products):
                worth = forecasts.sizes[1][products]
                if by == "revenue" and price is not None:
                    worth = worth * np.nan_to_num(price[products])
        breadth = self.purchases.store_counts[products] / max(len(self._open_stores) - 1, 1)
        stopped = self._stopped(lines, products, forecasts)

        def shortlist(chunk: Ints) -> pl.DataFrame:
            affinity = model.of(chunk)
            chance, multiplier = self._chances(chunk, products, affinity, breadth)
            key = affinity if worth is None else multiplier * worth
            is_candidate = affinity > -np.inf
            is_listed = is_candidate & ~stopped(chunk) & np.isin(chunk, stores)[:, None]
            at = row, column = best_columns(np.where(is_listed, key, -np.inf), length)
            adoption = model.adoption.of(chunk[row], affinity[at], is_candidate.sum(axis=1)[row])
            columns = [chunk[row], column, affinity[at], adoption, chance[at], multiplier[at]]
            return pl.DataFrame(dict(zip(_SHORTLIST, columns, strict=True)), _SHORTLIST)

        # A store is always scored in the same run, and so rounded alike.
        chunks = model.signals.chunks(np.arange(self.purchases.shape[0]))
        chunks = [chunk for chunk in chunks if np.isin(chunk, stores).any()]
        pairs = pl.concat(on_threads(shortlist, chunks, forecasts.threads))
        return pairs.with_columns(product=products[pairs["column"].to_numpy()])

    def _stopped(
        self, lines: pl.DataFrame, products: Ints, forecasts: QuarterForecasts
    ) -> Callable[[Ints], Bools]:
        """Return a function that tells which (stores, `products`) are stopped at the quarter's end.

        A `scale` or `set` to zero stops a product too.
        """
        fitted = self.fitted
        end = fitted.calendar.last_day(forecasts.dates[-1])

        def selected(name: str, selection: dict[str, str]) -> Bools:
            mode = fitted.mode(name)
            is_selected = np.ones(len(mode.members), bool)
            if name in selection:
                is_selected &= (mode.ids == selection[name]).to_numpy()
            label = {"store": "market", "product": "category"}[name]
            if label in selection:
                is_selected &= (np.array(mode.groups) == selection[label])[mode.group_of]
            return is_selected

        stops = [
            (selected("store", line.selection), selected("product", line.selection)[products])
            for line in each_line(lines, fitted.calendar, "stop", "scale", "set")
            if line.first <= end <= line.last and not float(line.value or 0)
        ]

        def stopped(stores: Ints) -> Bools:
            is_stopped = np.zeros((len(stores), len(products)), bool)
            for of_stores, of_products in stops:
                is_stopped[np.ix_(of_stores[stores], of_products)] = True
            return is_stopped

        return stopped

    @cached_property
    def _sale_chances(self) -> SaleChances:
        return SaleChances(self.purchases)

    def _chances(
        self, stores: Ints, products: Ints, affinity: Floats, breadth: Floats
    ) -> tuple[Floats, Floats]:
        """Return (stores, products) the `chance`, and the part of it that forecasts leave out.

        In the module's formula, `breadth` is s, and `suitability` the ratio of exp(affinity).
        """
        record = self.fitted.track_record
        where_chosen = self._sale_chances.of(stores, products)
        rate = np.exp(affinity)
        share = rate / (rate.sum(axis=1, keepdims=True) + 1e-30)
        usual_chance = np.einsum("ij,ij->i", share, where_chosen)[:, None]
        suitability = rate / (np.einsum("ij,ij->i", share, rate)[:, None] + 1e-30)
        # Above 1 it multiplies the odds, so that the chance stays below 1.
        suitability = suitability / (1 + usual_chance * np.maximum(suitability - 1, 0))

        staple_share = np.minimum(breadth, 1) ** BREADTH_POWER
        # A product that sold once may have been a one-off. Each further sale halves that doubt.
        on_sale = (self.purchases.on_sale * (1 - 0.5**self.purchases.yearly_sales))[products]
        as_it_suits = usual_chance * suitability
        chance = on_sale * (staple_share * where_chosen + (1 - staple_share) * as_it_suits)
        if record.density is not None:
            chance *= record.density[products]
        if record.lists_zeros:
            return chance, on_sale * (staple_share + (1 - staple_share) * suitability)
        return chance, chance

    def _with_units(
        self, pairs: pl.DataFrame, lines: pl.DataFrame, forecasts: QuarterForecasts
    ) -> pl.DataFrame:
        """Add `forecast` and `stores`."""
        store = pairs["store"].to_numpy()
        product = pairs["product"].to_numpy()
        scaling = lines.filter(pl.col("action").is_in(["scale", "stop"]))
        units = forecasts.of_pairs(store, product, scaling) if len(pairs) else np.zeros(0)
        stores = self.purchases.store_counts[product]
        return pairs.with_columns(forecast=pairs["multiplier"] * units, stores=stores)

    def _named(self, pairs: pl.DataFrame) -> pl.DataFrame:
        """Put ids in place of the codes, and add the label and the reason."""
        fitted = self.fitted
        ids = [fitted.mode(name).ids.gather(pairs[name]) for name in ("store", "product")]
        table = pairs.select("rank", *ids)
        if label := fitted.layout.modes["product"]:
            table = table.with_columns(fitted.mode("product").labels_of(ids[1]).alias(label))
        table = table.hstack(pairs.select("forecast", "chance", "stores", "affinity", "adoption"))
        table = table.with_columns(reason=pl.Series(self._reasons(pairs), dtype=pl.String))
        if NEW_PAIRINGS in fitted.failures:
            table = table.with_columns(failed_test=pl.repeat(True, pl.len()))
        money = ("price", "revenue", "margin")
        return table.with_columns(pairs[name] for name in money if name in pairs)

    def _reasons(self, pairs: pl.DataFrame) -> list[str]:
        """Name the store's own products whose factors lie closest in angle to each listed one's.

        One that points away from it, or that no other store has had, shows no link.
        """
        model = self._affinity
        if model is None or (model.backtest and model.backtest.lost):
            return [BEST_SELLER] * len(pairs)
        signals = model.signals
        factors = signals.product_factors
        directions = factors / (np.linalg.norm(factors, axis=1, keepdims=True) + 1e-30)
        names = self.fitted.mode("product").ids.gather(signals.products).to_numpy()
        is_shared = np.bincount(signals.bought.indices) > 1
        store = pairs["store"].to_numpy()
        starts = run_starts([store])
        reasons = []
        lists = np.split(pairs["column"].to_numpy(), starts[1:])
        for code, listed in zip(store[starts], lists, strict=False):
            had = signals.bought.indices[slice(*signals.bought.indptr[code : code + 2])]
            had = had[is_shared[had]]
            cosines = directions[listed] @ directions[had].T
            closest = np.argsort(-cosines, kind="stable")[:, :NAMED_PRODUCTS]
            is_linked = np.take_along_axis(cosines, closest, axis=1) > 0
            for nearest, linked in zip(names[had[closest]], is_linked, strict=True):
                named = " and ".join(nearest[linked])
                reasons.append(f"goes with {named}" if linked.any() else NO_LINK)
        return reasons


def unknown_lines(fitted: FittedForecaster, lines: pl.DataFrame) -> pl.DataFrame:
    """Return the adjustments that name something which the sales do not have."""
    spellings = fitted.spellings
    is_unknown = (~pl.col(name).is_in(list(spellings.get(name, ()))) for name in SELECTORS)
    return lines.filter(pl.any_horizontal(is_unknown), pl.col("action") != "like")


def read_prices(table: DataFrameOrQuery) -> pl.DataFrame:
    """Return each product's mean price, from `revenue` and `units`, or from `price`."""
    names = ["revenue", "units"] if "revenue" in column_names(table) else ["price"]
    rows = to_lazy(table, ["product", *names])
    rows = rows.with_columns(text_of("product", rows.collect_schema()["product"])).drop_nulls()
    for name in names:
        refuse_non_numbers(rows, name)
    price = pl.mean("price") if "price" in names else pl.sum("revenue") / pl.sum("units")
    prices = streamed(rows.group_by("product").agg(price=price))
    prices = prices.filter(pl.col("price").is_finite())
    if prices.is_empty():
        raise InputError("No product has a price. Give prices, or rank by units.")
    return prices

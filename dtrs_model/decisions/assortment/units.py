"""The units that a product would sell in the coming quarter, in a store that has not had it."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from propcache import cached_property

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.decisions.assortment.purchases import LAST_YEAR, MONTHS_AHEAD, Purchases
from dtrs_model.decisions.demand.adjusting import adjusted
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.layout import SERIES

# The sizes of stores and products are measured on a sample of about this many rows, but on at least
# so many items of each. Both trade time against noise.
SIZE_ROWS = 600_000
LEAST_ITEMS = 3
# Rounds of fitting the stores' sizes and the products' in turn. More hardly move them.
SIZE_ROUNDS = 4
# So few months of sales, over all stores, may be one large order. They do not show that a product
# sells more than a typical one.
FEW_SALES = 2


@dataclass(frozen=True)
class QuarterForecasts:
    """The model's forecasts without a promotion, summed over the periods of the coming quarter.

    Attributes:
        regular: The promotion that means none, if the user has named it.
    """

    fitted: FittedForecaster
    purchases: Purchases
    regular: str | None
    threads: int

    @cached_property
    def dates(self) -> pl.Series:
        fitted = self.fitted
        last = fitted.origin + fitted.calendar.span(MONTHS_AHEAD)
        return fitted.dates(fitted.origin + 1, last)["date"]

    def of_pairs(self, store: Ints, product: Ints, lines: pl.DataFrame) -> Floats:
        """Return the units of some new pairings, under the `scale` and `stop` adjustments `lines`.

        The model takes a pair that has had rows but no sale for one that nobody buys. Those rows
        only say that it was not listed, so it gets its store's size times its product's.
        """
        plan = self._plan(store, product)
        by_date = np.array([self._predict(plan.with_columns(date=day)) for day in self.dates])
        had_rows = self._items_with_rows.find({"store": store, "product": product}) != UNSEEN
        is_rare = self.purchases.yearly_sales[product] <= FEW_SALES
        if had_rows.any() or is_rare.any():
            of_stores, of_products = self.sizes
            per_period = of_stores[store] / len(self.dates)
            by_date = np.where(had_rows, per_period * of_products[product], by_date)
            typical = np.median(of_products[self.purchases.on_sale > 0])
            by_date = np.where(is_rare, np.minimum(by_date, per_period * typical), by_date)
        if lines.is_empty():
            return by_date.sum(axis=0)

        calendar = self.fitted.calendar
        items = plan.with_columns(**self.fitted.labels(plan))
        total = np.zeros(len(store))
        for day, units in zip(self.dates, by_date, strict=True):
            rows = items.with_columns(date=day)
            total += adjusted(rows, units, units, lines, calendar, calendar.last_day(day))[0]
        return total

    @cached_property
    def sizes(self) -> tuple[Floats, Floats]:
        """Fit units = the store's size * the product's, to the forecasts of items on sale."""
        purchases = self.purchases
        stores, products = purchases.shape
        # A product between its seasons has only older items to go by.
        sells_now = purchases.product_sales[:MONTHS_AHEAD].any(axis=0)
        months = np.where(sells_now, 2**MONTHS_AHEAD - 1, LAST_YEAR)[purchases.codes["product"]]
        items = purchases.only(purchases.sold & months > 0)
        store = items.codes["store"]
        product = items.codes["product"]
        wanted = max(SIZE_ROWS / len(self.dates) / (stores + products), LEAST_ITEMS)
        chance = wanted / np.minimum(sum_by(store)[store], sum_by(product)[product])
        is_drawn = np.random.default_rng(self.fitted.settings.seed).random(len(store)) < chance
        store = store[is_drawn]
        product = product[is_drawn]

        plan = self._plan(store, product)
        units = np.sum([self._predict(plan.with_columns(date=day)) for day in self.dates], axis=0)

        def ratios(member: Ints, expected: Floats, count: int) -> Floats:
            """A member that was not drawn gets the median of the others."""
            totals = sum_by(member, expected, count)
            ratio = sum_by(member, units, count) / (totals + 1e-30)
            return np.where(totals > 0, ratio, np.median(ratio[np.unique(member)]))

        of_stores: Floats = np.ones(stores)
        for _ in range(SIZE_ROUNDS):
            of_products = ratios(product, of_stores[store], products)
            of_stores = ratios(store, of_products[product], stores)
        return of_stores, of_products

    def _predict(self, plan: pl.DataFrame) -> Floats:
        if plan.is_empty():
            return np.zeros(0)
        return np.maximum(self.fitted.predict(plan, [], self.threads)["forecast"].to_numpy(), 0)

    @cached_property
    def _items_with_rows(self) -> Grouping:
        record = self.fitted.track_record
        codes = {name: values[record.sold == 0] for name, values in record.offers.codes().items()}
        return Grouping.of(codes, SERIES)[0]

    def _plan(self, store: Ints, product: Ints) -> pl.DataFrame:
        context = {name: members[store] for name, members in self._usual_context.items()}
        return self.fitted.named({"store": store, "product": product} | context)

    @cached_property
    def _usual_context(self) -> dict[str, Ints]:
        """By store, the code of no promotion, and that of its commonest member of other modes."""
        fitted = self.fitted
        stores = self.purchases.shape[0]
        context = {}
        for name in fitted.layout.ids[len(SERIES) :]:
            if name == "promotion":
                context[name] = np.full(stores, fitted.regular_promotion(self.regular))
                continue
            offers = fitted.track_record.offers.codes()
            pairs, pair = Grouping.of(offers, ["store", name])
            codes = pairs.codes()
            # The commonest is written last.
            order = np.argsort(sum_by(pair), kind="stable")
            context[name] = np.full(stores, np.bincount(offers[name]).argmax())
            context[name][codes["store"][order]] = codes[name][order]
        return context

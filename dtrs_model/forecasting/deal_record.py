"""The deals that ran in sales without a `promotion` column: what their ranking tries."""

from dataclasses import dataclass

import numpy as np
from propcache import cached_property

from dtrs_model.common.arrays import Floats, Ints, sum_by
from dtrs_model.features.deals import Deals
from dtrs_model.forecasting.track_record import RECORD_MONTHS, by_product
from dtrs_model.panel.grouping import Grouping, placed
from dtrs_model.panel.layout import NO_PROMOTION, SERIES
from dtrs_model.storage.schema import stored

KEYS = [*SERIES, "promotion"]


@stored("deal_record", "kinds", "off", "offers", "months")
@dataclass(frozen=True)
class DealRecord:
    """Which kinds of deal sold where, in the last three years.

    Attributes:
        kinds: For each one's name, the covariates that it sets. The first is no deal.
        off: The values of those covariates without a deal.
        offers: Each item under each kind, whose place in `kinds` is its `promotion`.
        months: (offers,) the months in which it sold.
    """

    kinds: dict[str, dict[str, float]]
    off: dict[str, float]
    offers: Grouping
    months: Ints

    @classmethod
    def learn(cls, deals: Deals) -> "DealRecord | None":
        """Return None if no deal sold."""
        history = deals.history
        rows = np.flatnonzero(history.within(RECORD_MONTHS) & (history.units > 0))
        if not deals.is_deal[rows].any():
            return None
        kind, covariates = deals.kinds(rows)
        kinds: dict[str, dict[str, float]] = {NO_PROMOTION: {}, **covariates}
        codes = {mode: history.codes[mode][rows] for mode in SERIES}
        codes["promotion"] = kind + (NO_PROMOTION not in covariates)
        codes["month"] = history.calendar.months_in(history.origin - history.period[rows])
        by_month, _ = Grouping.of(codes, [*KEYS, "month"])
        offers, offer = Grouping.of(by_month.codes(), KEYS)
        return cls(kinds, deals.off(), offers, sum_by(offer).astype(np.int8))

    @classmethod
    def joined(cls, parts: list["DealRecord"]) -> "DealRecord":
        """Join those of separate products."""
        kinds = {name: values for part in parts for name, values in part.kinds.items()}
        off = {name: value for part in parts for name, value in part.off.items()}
        groupings = []
        months = []
        for part in parts:
            codes = part.offers.codes()
            places = np.array([list(kinds).index(name) for name in part.kinds])
            offers, offer = Grouping.of(codes | {"promotion": places[codes["promotion"]]}, KEYS)
            groupings.append(offers)
            months.append(placed(offer, [part.months]))
        offers, offer = Grouping.joined(groupings)
        return cls(kinds, off, offers, placed(offer, months))

    @cached_property
    def product_months(self) -> tuple[Grouping, Floats]:
        return by_product(self.offers, self.months)

"""The `auto` model, and how it forecasts.

    units = exposure x levels x shared layers x path x local correction

Three paths explain what the levels and shared layers leave, and each has its own local
correction. Their forecasts are blended in shares chosen on validation.
"""

from dataclasses import dataclass

import numpy as np

from dtrs_model.auto.factors import Factors
from dtrs_model.auto.launches import Launches
from dtrs_model.auto.layers import Layer
from dtrs_model.auto.levels import Level, codes_of, level_ratio
from dtrs_model.auto.responses import Responses
from dtrs_model.auto.stand_ins import StandIn
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import SERIES, Rows

PATHS = ("factors", "products", "plain")
# The kinds of row, from the best known to the least. A new promotion counts as a new pairing.
WARM, NEW_PAIRING, NEW_STORE, NEW_PRODUCT = range(4)


@dataclass(frozen=True)
class Path:
    """One account of what the trunk leaves. `levels` revise the trunk's, to go with `factors`."""

    local: Layer
    layers: tuple[Layer, ...] = ()
    factors: Factors | None = None
    levels: tuple[Level, ...] = ()

    def ratio(self, rows: Rows) -> Floats:
        ratio = product_of((*self.layers, self.local), rows) * level_ratio(self.levels, rows)
        return ratio if self.factors is None else ratio * self.factors.ratio(rows)


@dataclass(frozen=True)
class AutoModel:
    """A fitted model.

    Attributes:
        rate: The overall units per week of exposure.
        offer_levels, member_levels: Levels that do, and do not, depend on the offer or exposure.
        seen: The members of each mode that have history.
    """

    rate: float
    offer_levels: tuple[Level, ...]
    member_levels: tuple[Level, ...]
    shared: tuple[Layer, ...]
    paths: dict[str, Path]
    stand_ins: tuple[StandIn, ...]
    seen: dict[str, Grouping]
    launches: Launches
    responses: Responses | None = None

    @property
    def factors(self) -> Factors:
        factors = self.paths["factors"].factors
        assert factors is not None
        return factors

    def common(self, rows: Rows) -> Floats:
        """Return the part of a forecast that a store or product without history has too."""
        ratio = level_ratio(self.offer_levels, rows) * product_of(self.shared, rows)
        return rows.exposure * ratio * (self.responses.ratio(rows) if self.responses else 1)

    def level(self, rows: Rows) -> Floats:
        """Return the static rate of each row's store and product, at the product's age."""
        return self.rate * level_ratio(self.member_levels, rows) * self.launches.ratio(rows)

    def forecasts(self, rows: Rows) -> tuple[Floats, Ints]:
        """Return the (rows, paths) forecasts, and what is known of each row."""
        common = self.common(rows)
        trunk = common * self.level(rows)
        forecasts = np.column_stack([trunk * self.paths[name].ratio(rows) for name in PATHS])

        new = {mode: members.find(rows.codes) == UNSEEN for mode, members in self.seen.items()}
        kind = np.where(np.logical_or.reduce(list(new.values())), NEW_PAIRING, WARM)
        kind[self.paths["plain"].local.grouping.find(rows.codes) == UNSEEN] = NEW_PAIRING
        for stand_in in self.stand_ins:
            which = np.logical_and(*(new[mode] == (mode in stand_in.new) for mode in SERIES))
            forecasts[which] = (common[which] * stand_in.ratio(rows[which]))[:, None]
            kind[which] = NEW_PRODUCT if "product" in stand_in.new else NEW_STORE
        return forecasts, kind

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        """Return the variance of the log ratio of each row's offer to that of row `other`."""
        codes, variance = codes_of(rows), np.zeros(len(rows))
        for level in self.offer_levels:
            if level.doubt is not None:
                apart = np.any(
                    [codes[name] != codes[name][other] for name in level.grouping.names], 0
                )
                if apart.any():
                    doubt = level.doubt[level.grouping.find(codes)]
                    variance += apart * (doubt + doubt[other])
        if self.responses:
            effects = self.responses.effects(rows)
            variance += self.responses.variance(rows, effects - effects[other])
        return variance

    def seasons(self, category_of: Ints) -> Floats:
        """Return the (categories, 12) multipliers of January to December, each with a mean of 1.

        A category's season is shared out between the layers, so it is averaged over its series.
        """
        local = self.paths["plain"].local
        codes = local.grouping.codes()
        codes["category"] = category = category_of[codes["product"]]
        known = [level for level in self.member_levels if "market" not in level.grouping.names]
        size, seasons = np.exp(sum(each.effect[each.grouping.find(codes)] for each in known)), []
        groups = [(layer, layer.grouping.find(codes)) for layer in (*self.shared, local)]
        for month in range(12):
            ratios = np.prod([layer.season(group, month) for layer, group in groups], axis=0)
            seasons.append(np.bincount(category, size * ratios, category_of.max() + 1) + 1e-150)
        return np.transpose(seasons / np.mean(seasons, axis=0))

    def usual_error(self, rows: Rows) -> Floats:
        """Return each series' usual relative error, one month ahead."""
        return self.paths["plain"].local.error_of(rows)


def product_of(layers: tuple[Layer, ...], rows: Rows) -> Floats:
    ratio = np.ones(len(rows))
    for layer in layers:
        ratio *= layer.ratio(rows)
    return ratio

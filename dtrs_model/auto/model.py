"""The `auto` model, and how it forecasts.

    units = the shared parts x the parts of a submodel

Three submodels explain what the shared parts leave, and each ends in its own local correction.
Their forecasts are blended in shares chosen on validation.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from dtrs_model.auto.cold_starts import ColdStart
from dtrs_model.auto.parts.baseline import MEMBERS, effects_named
from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.factors import Factors
from dtrs_model.auto.parts.part import SEASON, Part, only, product_of
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.features.covariates import fully_planned
from dtrs_model.panel.calendar import YEAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.panel.layout import SERIES
from dtrs_model.storage.schema import stored

# The kinds of row, from the best known to the least. A new promotion counts as a new pairing.
WARM, NEW_PAIRING, NEW_STORE, NEW_PRODUCT = range(4)
# A warm row whose price or drivers are not given has errors of its own.
UNPLANNED = 4
# So has one of a series with only a few periods.
YOUNG = 5
# One that may no longer be on sale has those of a warm row, or sells nothing.
DOUBTFUL = 6


@stored("auto_model", "parts", "submodels", "cold_starts", "seen", "set_aside", "young")
@dataclass(frozen=True)
class AutoModel:
    """The `parts` that all `submodels` share, and the members of each mode that were `seen`."""

    parts: tuple[Part, ...]
    submodels: dict[str, tuple[Part, ...]]
    cold_starts: tuple[ColdStart, ...]
    seen: dict[str, Grouping]
    set_aside: SetAside | None
    young: Grouping | None

    @property
    def every_part(self) -> tuple[Part, ...]:
        return self.parts + tuple(part for parts in self.submodels.values() for part in parts)

    @property
    def factors(self) -> Factors:
        return only(Factors, self.every_part)[0]

    @property
    def local(self) -> DynamicEffect:
        """The local correction of the submodel that has nothing else."""
        return only(DynamicEffect, self.submodels["plain"])[-1]

    def common(self, rows: Rows) -> Floats:
        """Return the part of a forecast that a store or product without history has too."""
        return product_of((part for part in self.parts if not part.needs_history), rows)

    def on_sale(self, rows: Rows) -> Floats:
        """Return the chance that each row's series is on sale. Forecasts include it."""
        return product_of((part for part in self.parts if part.applies_to_all), rows)

    def usual_error(self, rows: Rows) -> Floats:
        return self.local.error_of(rows)

    def forecasts(self, rows: Rows, without: Collection[str] = ()) -> tuple[Floats, Ints]:
        """Return the (rows, submodels) forecasts, and what is known of each row.

        The parts that `without` names are left out.
        """

        def product(parts: tuple[Part, ...], *needs_history: bool) -> Floats:
            kept = (p for p in parts if p.name not in without and p.needs_history in needs_history)
            return product_of(kept, rows)

        common = product(self.parts, False)
        shared = common * product(self.parts, True)
        overall = product(tuple(part for part in self.parts if part.applies_to_all), True)

        def own(parts: tuple[Part, ...]) -> Floats:
            alone = [part.name for part in parts if part.stands_alone]
            if any(name in without for name in alone):
                return np.full(len(rows), np.nan)
            return product(parts, False, True) * (overall if alone else shared)

        forecasts = np.column_stack(list(map(own, self.submodels.values())))
        # A submodel may have no view on a row.
        plain = forecasts[:, [list(self.submodels).index("plain")]]
        forecasts = np.where(np.isnan(forecasts), plain, forecasts)

        new = {mode: members.find(rows.codes) == UNSEEN for mode, members in self.seen.items()}
        kind = np.where(np.logical_or.reduce(list(new.values())), NEW_PAIRING, WARM)
        kind[self.local.grouping.find(rows.codes) == UNSEEN] = NEW_PAIRING
        for cold_start in self.cold_starts:
            which = np.logical_and(*(new[mode] == (mode in cold_start.new) for mode in SERIES))
            if which.any():
                forecasts[which] = (common[which] * cold_start.ratio(rows[which]))[:, None]
                kind[which] = NEW_PRODUCT if "product" in cold_start.new else NEW_STORE
        if self.young is not None:
            kind[(kind == WARM) & (self.young.find(rows.codes) != UNSEEN)] = YOUNG
        kind[(kind == WARM) & ~fully_planned(rows)] = UNPLANNED
        return forecasts, kind

    def outlook(self, rows: Rows) -> tuple[Floats, Ints, Floats, Floats]:
        """Return the `forecasts` and their kinds, the chance `on_sale`, and the `usual_error`."""
        return *self.forecasts(rows), self.on_sale(rows), self.usual_error(rows)

    def contrast(self, rows: Rows, other: Ints) -> tuple[Floats, Floats]:
        """Return the `forecasts`, and the variance of each row's log ratio to row `other`."""
        variance = np.zeros(len(rows))
        for part in self.parts:
            variance += part.variance_between(rows, other)
        return self.forecasts(rows)[0], variance

    def explain(self, rows: Rows, regular: Rows, shares: Floats) -> dict[str, Floats]:
        """Return the blended forecast as each factor comes in, from a baseline to the whole.

        `regular` is `rows` without their promotions.
        """
        shown = {part.name: part for part in self.every_part if part.shown_as}
        ordered = sorted(shown.values(), key=lambda part: (part.applies_to_all, part.stands_alone))
        later = [part.name for part in ordered if part.shown_as != SEASON]

        def blend(model: AutoModel, rows: Rows, without: Collection[str]) -> Floats:
            return model.forecasts(rows, without)[0] @ shares

        def flat(parts: tuple[Part, ...]) -> tuple[Part, ...]:
            return tuple(part.without_seasons() for part in parts)

        submodels = {name: flat(parts) for name, parts in self.submodels.items()}
        level = replace(self, parts=flat(self.parts), submodels=submodels)
        steps = {"baseline": blend(level, regular, shown), SEASON: blend(self, regular, later)}
        if "promotion" in rows.codes:
            steps["promotion"] = blend(self, rows, later)
        for done, name in enumerate(later, 1):
            title = f"{name} driver" if name in steps else str(shown[name].shown_as)
            steps[title] = blend(self, rows, later[done:])
        return steps

    def seasons(self, category_of: Ints) -> Floats:
        """Return the (categories, 12) multipliers of January to December, each with a mean of 1.

        A category's season lies in several dynamic effects, so it is averaged over its series.
        """
        codes, members = self.local.grouping.codes(), effects_named(MEMBERS, self.parts)
        codes["category"] = category = category_of[codes["product"]]
        known = [effect for effect in members if "market" not in effect.grouping.names]
        size, seasons = np.exp(sum(each.log_ratio[each.grouping.find(codes)] for each in known)), []
        moving = [*only(DynamicEffect, self.parts), self.local]
        groups = [(effect, effect.grouping.find(codes)) for effect in moving]
        for month in range(YEAR):
            ratios = np.prod([effect.season(group, month) for effect, group in groups], axis=0)
            seasons.append(np.bincount(category, size * ratios, category_of.max() + 1) + 1e-150)
        return np.transpose(seasons / np.mean(seasons, axis=0))


def is_cold(kind: Ints) -> Bools:
    return (kind > WARM) & (kind < UNPLANNED)

"""The fitted `auto` model, and how each of its submodels forecasts a row.

    as a rule:     forecast = the shared parts * the submodel's parts
    the trees:     forecast = the trees * the shared parts marked `multiplies_trees`
    a cold start:  forecast = the shared parts that need no history * its peers' rate

`forecasting/presets/auto.py` blends the submodels, and adds the intervals.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.blend import blended
from dtrs_model.auto.cold_starts import ColdStart
from dtrs_model.auto.parts.baseline import STORE_AND_PRODUCT, effects_named
from dtrs_model.auto.parts.dynamic_effects import DynamicEffect
from dtrs_model.auto.parts.factors import Factors
from dtrs_model.auto.parts.part import SEASON, Part, parts_of_type, product_of
from dtrs_model.auto.parts.peaks import PEAKS
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.auto.parts.yearly_effects import YearlyEffects
from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.features.covariates import CLOSE_RIVALS, FAR_RIVALS, fully_planned
from dtrs_model.panel.calendar import YEAR, Calendar
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# The submodel that has nothing but its local correction.
PLAIN = "plain"

# The kinds of row, whose errors are calibrated apart. Model files hold these numbers, and the first
# four are also places in `KINDS` of forecasting/outcomes.py.
WARM = 0  # of a series with a history
NEW_PAIRING = 1  # of a known store and a known product, or of a new promotion
NEW_STORE = 2
NEW_PRODUCT = 3  # in a known store or a new one
UNPLANNED = 4  # warm, but without its price or a driver
YOUNG = 5  # of a series with only a few periods
# Only in validation: a row that may be off sale, whose error is kept out of every calibration.
MAYBE_OFF_SALE = 6


class Prediction(NamedTuple):
    """What the model says of some rows.

    Attributes:
        by_submodel: (rows, submodels) forecasts of mean units. They include the chance `on_sale`.
        kind: `WARM`, `NEW_PAIRING` and so on.
        on_sale: The chance that the row's series is still on sale.
        usual_error: The series' `DynamicEffect.error`, from the plain submodel's local correction.
    """

    by_submodel: Floats
    kind: Ints
    on_sale: Floats
    usual_error: Floats


@stored("auto_model", "parts", "submodels", "cold_starts", "seen", "set_aside", "young")
@dataclass(frozen=True)
class AutoModel:
    """What `fitting.fit_model` learns.

    Attributes:
        parts: Those that all submodels share.
        submodels: The further parts of each, by its name.
        cold_starts: One for a new product, one for a new store, and one for both.
        seen: The members of each mode that had a row.
        set_aside: What was not taken as demand.
        young: The series that had only a few periods.
    """

    parts: tuple[Part, ...]
    submodels: dict[str, tuple[Part, ...]]
    cold_starts: tuple[ColdStart, ...]
    seen: dict[str, Grouping]
    set_aside: SetAside | None
    young: Grouping | None

    @property
    def all_parts(self) -> tuple[Part, ...]:
        return self.parts + tuple(part for parts in self.submodels.values() for part in parts)

    @property
    def factors(self) -> Factors:
        return parts_of_type(Factors, self.all_parts)[0]

    @property
    def local(self) -> DynamicEffect:
        """The local correction of the plain submodel."""
        return parts_of_type(DynamicEffect, self.submodels[PLAIN])[-1]

    def predict(self, rows: Rows) -> Prediction:
        by_submodel, kind = self.forecasts(rows)
        on_sale = product_of((part for part in self.parts if part.is_availability), rows)
        return Prediction(by_submodel, kind, on_sale, self.local.error_of(rows))

    def common(self, rows: Rows) -> Floats:
        """Return the product of the shared parts that need no history, as a cold start has it."""
        return product_of((part for part in self.parts if not part.needs_history), rows)

    def rival_terms(self, rows: Rows, plan: Rows | None) -> tuple[Floats, Floats]:
        """Return `Rivals.terms`, or zeros if products stand alone."""
        for rivals in parts_of_type(Rivals, self.parts):
            terms = rivals.terms(rows, plan)
            return terms[CLOSE_RIVALS], terms[FAR_RIVALS]
        return np.zeros(len(rows), np.float32), np.zeros(len(rows), np.float32)

    def pattern(self, rows: Rows) -> Floats:
        """Return what the plain submodel gives past `rows`, at the levels of the last period."""
        parts = (*self.parts, *self.submodels[PLAIN])
        return product_of((part for part in parts if not part.is_availability), rows)

    def pattern_without_troughs(self, rows: Rows) -> Floats:
        """Return the `pattern` for the baseline of a deal.

        A deal that flopped can leave a trough among the yearly peaks, which would hide the flop.
        """
        peaks = product_of((part for part in self.parts if part.name == PEAKS), rows)
        return self.pattern(rows) / np.minimum(peaks, 1)

    def forecasts(self, rows: Rows, without: Collection[str] = ()) -> tuple[Floats, Ints]:
        """Return the (rows, submodels) forecasts, and each row's kind.

        The parts whose keys are in `without` are left out, and the rest stay as they were fitted.
        """

        def product(parts: Iterable[Part]) -> Floats:
            return product_of(filter(None, (part.leaving_out(without) for part in parts)), rows)

        common = product(part for part in self.parts if not part.needs_history)
        shared = common * product(part for part in self.parts if part.needs_history)
        beside_trees = product(part for part in self.parts if part.multiplies_trees)

        def forecast_with(parts: tuple[Part, ...]) -> Floats:
            standing_alone = [part.key for part in parts if part.stands_alone]
            if not standing_alone:
                return product(parts) * shared
            if any(key in without for key in standing_alone):
                return np.full(len(rows), np.nan)
            return product(parts) * beside_trees

        by_name = {name: forecast_with(parts) for name, parts in self.submodels.items()}
        forecasts = np.column_stack(list(by_name.values()))
        # Where a submodel has no forecast, the plain one stands in.
        forecasts = np.where(np.isnan(forecasts), by_name[PLAIN][:, None], forecasts)

        is_new = {mode: members.find(rows.codes) == UNSEEN for mode, members in self.seen.items()}
        for cold_start in self.cold_starts:
            applies = is_new["store"] == ("store" in cold_start.new)
            applies &= is_new["product"] == ("product" in cold_start.new)
            if applies.any():
                forecasts[applies] = (common[applies] * cold_start.ratio(rows[applies]))[:, None]
        return forecasts, self._kinds(rows, is_new)

    def _kinds(self, rows: Rows, is_new: dict[str, Bools]) -> Ints:
        """Return each row's kind: the first of these that applies."""
        is_new_series = self.local.grouping.find(rows.codes) == UNSEEN
        is_young = np.zeros(len(rows), bool)
        if self.young is not None:
            is_young = self.young.find(rows.codes) != UNSEEN
        conditions = {
            NEW_PRODUCT: is_new["product"],
            NEW_STORE: is_new["store"],
            NEW_PAIRING: np.logical_or.reduce([is_new_series, *is_new.values()]),
            YOUNG: is_young,
            UNPLANNED: ~fully_planned(rows),
        }
        return np.select(list(conditions.values()), list(conditions), WARM)

    def contrast(self, rows: Rows, other: Ints) -> tuple[Floats, Floats]:
        """Return the `forecasts`, and the variance of each row's log ratio to the row `other`."""
        variance = np.zeros(len(rows))
        for part in self.parts:
            variance += part.variance_between(rows, other)
        forecasts, _ = self.forecasts(rows)
        return forecasts, variance

    def explain(self, rows: Rows, regular: Rows, shares: Floats) -> dict[str, Floats]:
        """Return the blended forecast as each factor comes in, from a baseline to the whole.

        `regular` is `rows` without their promotions. The baseline here is their forecast without
        seasons, and without the parts that have a `shown_as`. So unlike that of parts/baseline.py,
        it includes the dynamic effects' levels and trends.
        """

        def blend(model: AutoModel, rows: Rows, without: Collection[str]) -> Floats:
            forecasts, _ = model.forecasts(rows, without)
            return blended(forecasts, shares)

        shown = {part.key: part for part in self.all_parts if part.shown_as}
        # The trees come in after the drivers, and the chance of being on sale last.
        in_order = sorted(
            shown.values(), key=lambda part: (part.is_availability, part.stands_alone)
        )
        later = [part.key for part in in_order if part.shown_as != SEASON]

        steps = {
            "baseline": blend(self._without_seasons(), regular, without=shown),
            SEASON: blend(self, regular, without=later),
        }
        if "promotion" in rows.codes:
            steps["promotion"] = blend(self, rows, without=later)
        for count, key in enumerate(later, 1):
            name = shown[key].name
            # A driver's column may itself be called "season".
            heading = f"{name} driver" if name in steps else str(shown[key].shown_as)
            steps[heading] = blend(self, rows, without=later[count:])
        return steps

    def _without_seasons(self) -> "AutoModel":
        def flattened(parts: tuple[Part, ...]) -> tuple[Part, ...]:
            return tuple(part.without_seasons() for part in parts)

        submodels = {name: flattened(parts) for name, parts in self.submodels.items()}
        return replace(self, parts=flattened(self.parts), submodels=submodels)

    def seasons(self, category_of: Ints, calendar: Calendar, origin: int) -> Floats:
        """Return the (categories, 12) multipliers of January to December, each with a mean of 1.

        A category's season lies in several parts, so it is averaged over its series, each by its
        size. `category_of` gives each product's category.
        """
        codes = self.local.grouping.codes()
        codes["category"] = category_of[codes["product"]]
        log_size = sum(
            effect.log_ratio[effect.grouping.find(codes)]
            for effect in effects_named(STORE_AND_PRODUCT, self.parts)
            # The series' markets are not at hand here.
            if "market" not in effect.grouping.names
        )
        sizes = np.exp(log_size) * np.ones((YEAR, 1))
        for yearly in parts_of_type(YearlyEffects, self.parts):
            sizes = sizes * yearly.by_month(codes, calendar, origin)
        effects = [*parts_of_type(DynamicEffect, self.parts), self.local]
        groups = [(effect, effect.grouping.find(codes)) for effect in effects]
        by_month = []
        for month in range(YEAR):
            ratio = np.prod([effect.season(group, month) for effect, group in groups], axis=0)
            totals = np.bincount(codes["category"], sizes[month] * ratio, category_of.max() + 1)
            by_month.append(totals + 1e-150)
        return np.transpose(by_month / np.mean(by_month, axis=0))


def is_cold(kind: Ints) -> Bools:
    """Tell which rows are a new pairing, or of a new store or product."""
    return (kind >= NEW_PAIRING) & (kind <= NEW_PRODUCT)

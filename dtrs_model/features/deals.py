"""The one rule for which past rows had a *deal*: a promotion, a cut in price, or a flag.

A cut is measured from `base_price`. Without that, it is a price that comes back up within three
months, so that a lasting reduction is no deal. That takes hindsight, which the model's own
covariate of the cut must do without (prices.py).

A *flag* is a driver that is often off: zero, empty or `no`. One that is always alike for a whole
store, as a school holiday is, counts only if its name says that it is a promotion.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from propcache import cached_property
from scipy.ndimage import grey_closing

from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts, sum_by
from dtrs_model.features.covariates import Covariates
from dtrs_model.features.prices import CUT, LEAST_CHANGE, MEMORY_MONTHS, REGULAR
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.history import History
from dtrs_model.panel.layout import NO_PROMOTION, SERIES
from dtrs_model.panel.tally import NOTHING

# Without a base price, a smaller cut may be the noise of a mean price. Scanner data are commonly
# flagged from 5%, and this leaves room for rounding.
LEAST_INFERRED_CUT = 0.045
# Cuts are named in steps of so many percent.
CUT_STEP = 5
# A number that is zero in fewer of the rows is a measure, and no flag. Set by judgement.
LEAST_OFF_SHARE = 0.25
# A flag that is a mean over days is also off for a slow seller that had no line on a holiday. So it
# differs between products only if the rows without it sold over this share. Set by judgement.
LEAST_OFF_UNITS = 0.25
OF_A_PROMOTION = r"(?i)promo|deal|feature|display|flyer|mailer|campaign|coupon|discount|advert|sale"
YES = ("1", "true", "x", "y", "yes")


class Kinds(NamedTuple):
    """The distinct deals of some rows, such as `20% off + display`.

    Attributes:
        of_row: (rows,) each one's kind.
        covariates: For each kind's name, its log cut and the value of each flag that is on.
    """

    of_row: Ints
    covariates: dict[str, dict[str, float]]


@dataclass(frozen=True)
class Deals:
    """The deals of a `history` that has the terms of its `covariates`.

    If it has promotions, `regular` is the code of the one that means none.
    """

    history: History
    covariates: Covariates
    regular: int | None = None

    @cached_property
    def is_deal(self) -> Bools:
        return np.logical_or.reduce([self.is_promoted, self.is_cut, *self.flags.values()])

    @cached_property
    def is_promoted(self) -> Bools:
        if self.regular is None:
            return np.zeros(len(self.history), bool)
        return self.history.codes["promotion"] != self.regular

    @cached_property
    def cut(self) -> Floats:
        """Each row's log price over its regular price: at most 0, and 0 if that is unknown."""
        terms = self.history.covariates
        if CUT not in terms:
            return np.zeros(len(self.history))
        if "base_price" in self.covariates.price_columns:
            return np.fmin(terms[CUT], 0)
        return np.fmin(terms[REGULAR] + terms[CUT] - _regular_prices(self.history), 0)

    @cached_property
    def is_cut(self) -> Bools:
        has_base = "base_price" in self.covariates.price_columns
        return self.cut < -(LEAST_CHANGE if has_base else LEAST_INFERRED_CUT)

    @cached_property
    def flags(self) -> dict[str, Bools]:
        """For each driver that marks a deal, the rows in which it is on."""
        history = self.history
        flags = {}
        for name, levels in self.covariates.levels.items():
            values = history.covariates[name]
            if levels is None:
                is_on, is_off = values > 0, values == 0
            else:
                means_off = np.array([level.lower() in NOTHING for level in levels])
                is_off = means_off[values] & (values != UNSEEN)
                is_on = ~means_off[values] & (values != UNSEEN)
            is_flag = is_on.any() and is_off.sum() >= LEAST_OFF_SHARE * np.sum(is_on | is_off)
            if is_flag and (re.search(OF_A_PROMOTION, name) or self._varies(values, is_on, is_off)):
                flags[name] = is_on
        return flags

    def _varies(self, values: Floats, is_on: Bools, is_off: Bools) -> bool:
        """Whether stores had a flag on for some products while it was off for others."""
        history = self.history
        codes = history.codes | {"period": history.period - history.period.min()}
        _, group = Grouping.of(codes, ["store", "period"])
        is_exception = is_off & (sum_by(group, is_on) > 0)[group]
        if not np.any((values > 0) & (values < 1)):
            return bool(is_exception.any())
        units = history.units
        return bool(units[is_exception].sum() > LEAST_OFF_UNITS * units[is_exception | is_on].sum())

    def off(self) -> dict[str, float]:
        """Return the value that the cut and each flag have without a deal."""
        values = {CUT: 0.0} if CUT in self.history.covariates else {}
        for name in self.flags:
            levels = self.covariates.levels[name] or ("",)
            values[name] = float([level.lower() in NOTHING for level in levels].index(True))
        return values

    def kinds(self, rows: Ints) -> Kinds:
        """Name the deals of some `rows`. A flag that is a number gets its median where it is on."""
        steps = np.maximum(np.rint(-100 * np.expm1(self.cut[rows]) / CUT_STEP), 1)
        percent = CUT_STEP * np.minimum(steps, 100 // CUT_STEP - 1) * self.is_cut[rows]
        codes = {CUT: percent.astype(int)}
        medians = {}
        for name, is_on in self.flags.items():
            values = self.history.covariates[name]
            medians[name] = float(np.median(values[is_on]))
            codes[name] = is_on[rows] * (values[rows] + 1 if self.covariates.levels[name] else 1)
        kinds, kind = Grouping.of(codes, list(codes))

        def part(name: str, code: int) -> tuple[str, float]:
            """Return the words for one part of a deal, and the value of its covariate."""
            if name == CUT:
                return f"{code}% off", float(np.log1p(-code / 100))
            if not (levels := self.covariates.levels[name]):
                return name, medians[name]
            level = levels[code - 1]
            return name if level.lower() in YES else f"{name} {level}", code - 1.0

        named: dict[str, dict[str, float]] = {}
        labels = []
        for of_kind in zip(*kinds.codes().values(), strict=True):
            parts = {n: part(n, int(code)) for n, code in zip(codes, of_kind, strict=True) if code}
            labels.append(" + ".join(words for words, _ in parts.values()) or NO_PROMOTION)
            named.setdefault(labels[-1], {name: value for name, (_, value) in parts.items()})
        return Kinds(np.array([list(named).index(label) for label in labels], int)[kind], named)


def _regular_prices(history: History) -> Floats:
    """Return each row's log price, with every dip that is shorter than `MEMORY_MONTHS` filled in.

    That is a morphological closing, which leaves lasting steps as they are. After its last row,
    an item is taken to go back to its highest price of those months.
    """
    price = history.covariates[REGULAR] + history.covariates[CUT]
    series = [history.codes[mode] for mode in SERIES]
    first_rows = run_starts([*series, history.period])
    highest = np.nan_to_num(np.fmax.reduceat(price, first_rows), nan=-np.inf)
    starts = run_starts([codes[first_rows] for codes in series])
    lengths = np.diff(starts, append=len(highest))
    width = history.calendar.span(MEMORY_MONTHS) + 1

    # The items lie end to end, each with a margin on either side that keeps them apart.
    last_cells = np.maximum((starts + lengths - 1)[:, None] - np.arange(width), starts[:, None])
    latest = highest[last_cells].max(axis=1)
    margins = np.column_stack([highest[starts], latest, latest])
    sizes = np.column_stack([np.full(len(starts), width), lengths, np.full(len(starts), width)])
    padded = margins.ravel().repeat(sizes.ravel())
    place = np.arange(len(highest)) + width * (2 * np.arange(len(starts)).repeat(lengths) + 1)
    padded[place] = highest
    regular = grey_closing(padded, width)[place]
    return regular.repeat(np.diff(first_rows, append=len(history)))

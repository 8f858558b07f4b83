"""What the price, a driver or a holiday multiplies sales by. `driver_fits.py` fits these."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from dtrs_model.auto.parts.effects import Effect, effect_ratio
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.regression.events import EVENT
from dtrs_model.auto.regression.regressors import Regressor
from dtrs_model.common.arrays import Bools, Floats, Ints
from dtrs_model.panel.grouping import UNSEEN, Grouping, GroupMeans, finest_mean
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# On the log scale: no one covariate multiplies or divides sales by more than 55. That is past any
# usual deal, and stops a mistyped plan.
LARGEST_EFFECT = 4.0


@dataclass(frozen=True)
class Driver(Part):
    """ratio = exp(effect of the `covariate`). A row that lacks the covariate gets the `usual` one.

    `usual` has mean ratios by groupings from coarse to fine. A row takes the finest that has it.
    """

    name: str
    covariate: str
    usual: GroupMeans

    needs_history = False
    order = 6

    @property
    def shown_as(self) -> str:  # type: ignore[override]
        return self.name

    @property
    def key(self) -> str:
        """Users name their drivers, and may well choose the name of another part."""
        return f"driver {self.name} of {self.covariate}"

    @abstractmethod
    def effect(self, rows: Rows) -> Floats:
        """Return the log ratio of `rows`, without the usual one where the covariate is blank."""

    def is_given(self, rows: Rows) -> Bools:
        """Tell which rows have their own effect, and not the usual one."""
        return rows.planned(self.covariate)

    def ratio(self, rows: Rows) -> Floats:
        ratio = np.exp(np.clip(self.effect(rows), -LARGEST_EFFECT, LARGEST_EFFECT))
        is_blank = ~self.is_given(rows)
        if is_blank.any():
            ratio *= np.where(is_blank, finest_mean(self.usual, rows.codes), 1)
        return ratio


@stored("coefficients", "grouping", "mean", "covariance", spread="deviation_variance")
@dataclass(frozen=True)
class Coefficients:
    """The posterior of one tier of the regression's hierarchy.

    Attributes:
        mean: (groups, k) the coefficients.
        covariance: (groups, k, k). Series keep none, since it would make the model large.
        deviation_variance: (k,) the variance of a group's coefficients around its parent's.
    """

    grouping: Grouping
    mean: Floats
    covariance: Floats | None
    deviation_variance: Floats


@stored("slopes", "name", "covariate", "usual", "regressor", "tiers", "by_promotion")
@dataclass(frozen=True)
class Slopes(Driver):
    """effect = x' b, with the coefficients b of the finest of `tiers` that has seen the row.

    A row without the covariate gets its promotion's mean x, from the (promotions, k)
    `by_promotion`. So a product's own elasticity tells on promotions that it never ran.
    """

    regressor: Regressor
    tiers: tuple[Coefficients, ...]
    by_promotion: Floats | None = None

    def columns(self, rows: Rows) -> Floats:
        """Return the (k, rows) x."""
        columns = self.regressor.columns(rows)
        if self.by_promotion is None:
            return columns
        is_blank = ~rows.planned(self.covariate)
        if is_blank.any():
            # The last promotion is the unseen one, and adds nothing.
            promotion = np.minimum(rows.codes["promotion"], len(self.by_promotion) - 1)
            columns += self.by_promotion.T.take(np.where(is_blank, promotion, UNSEEN), axis=1)
        return columns

    def effect(self, rows: Rows) -> Floats:
        effect = np.zeros(len(rows))
        columns = self.columns(rows)
        if columns.any():
            for column, slope in zip(columns, self.coefficients(rows.codes).T, strict=True):
                effect += np.multiply(column, slope, dtype=float)
        return effect

    def coefficients(self, codes: dict[str, Ints]) -> Floats:
        """Return the (rows, k) b."""
        finest, *coarser = reversed(self.tiers)
        group = finest.grouping.find(codes)
        coefficients = finest.mean.take(group, axis=0)
        unseen = np.flatnonzero(group == UNSEEN)
        for tier in coarser:
            if len(unseen):
                group = tier.grouping.find({name: code[unseen] for name, code in codes.items()})
                coefficients[unseen] = tier.mean[group]
                unseen = unseen[group == UNSEEN]
        return coefficients

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        columns = self.columns(rows)
        change = columns - columns.take(other, axis=1)
        return self.variance(change.T, rows.codes) if change.any() else np.zeros(len(rows))

    def variance(
        self, columns: Floats, codes: dict[str, Ints], finest: Collection[str] | None = None
    ) -> Floats:
        """Return the posterior variance of x' b for (rows, k) `columns`.

        A row has the covariance of the finest tier that has one for it, plus the deviations of the
        tiers below that. With `finest`, only the tiers that group by those columns count.
        """

        def counts(tier: Coefficients) -> bool:
            return finest is None or set(tier.grouping.names) <= set(finest)

        variance = np.zeros(len(columns))
        pending = np.ones(len(columns), bool)
        for tier in reversed(list(takewhile(counts, self.tiers))):
            if tier.covariance is not None and pending.any():
                group = tier.grouping.find(codes)
                seen = pending & (group != UNSEEN)
                for i, j in zip(*np.tril_indices(columns.shape[1]), strict=True):
                    covariance = (1 if i == j else 2) * tier.covariance[:, i, j]
                    variance += covariance.take(group) * columns[:, i] * columns[:, j] * seen
                pending &= ~seen
            if tier.grouping.names and pending.any():
                variance += pending * (columns**2 @ tier.deviation_variance)
        return variance


@stored("events", "name", "covariate", "usual", "effects")
@dataclass(frozen=True)
class Events(Driver):
    """For each of some covariates, the `effects` of its values on all sales and on finer groups."""

    effects: dict[str, tuple[Effect, ...]]

    def effect(self, rows: Rows) -> Floats:
        ratios = [
            effect_ratio(effects, replace(rows, codes=rows.codes | {EVENT: rows.covariates[name]}))
            for name, effects in self.effects.items()
        ]
        return np.log(ratios).sum(axis=0)

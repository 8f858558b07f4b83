"""What the price, a driver or a holiday multiplies sales by."""

from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Self

import numpy as np

from dtrs_model.auto.parts.effects import Effect, effect_ratio
from dtrs_model.auto.parts.part import Part
from dtrs_model.auto.regression.events import EVENT
from dtrs_model.auto.regression.terms import Regressor
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.grouping import UNSEEN, Grouping, GroupMeans, finest_mean
from dtrs_model.panel.history import Rows
from dtrs_model.storage.schema import stored

# No one covariate multiplies or divides sales by more than e to this power.
LARGEST_EFFECT = 4.0


@dataclass(frozen=True)
class Driver(Part):
    """The effect of a covariate. A row without it gets the `usual` one.

    That is a mean ratio by groupings from coarse to fine, of which the finest that knows a row
    is used.
    """

    name: str
    covariate: str
    usual: GroupMeans
    needs_history, turn = False, 6

    @property
    def shown_as(self) -> str:  # type: ignore[override]
        return self.name

    @abstractmethod
    def effect(self, rows: Rows) -> Floats:
        """Return the log ratio of `rows`, before the usual one where the covariate is blank."""

    def ratio(self, rows: Rows) -> Floats:
        ratio = np.exp(np.clip(self.effect(rows), -LARGEST_EFFECT, LARGEST_EFFECT))
        if (blank := ~rows.planned(self.covariate)).any():
            ratio *= np.where(blank, finest_mean(self.usual, rows.codes), 1)
        return ratio

    def with_usual(self, usual: GroupMeans) -> Self:
        return replace(self, usual=usual)


@stored("coefficients", "grouping", "mean", "covariance", "spread")
@dataclass(frozen=True)
class Coefficients:
    """One tier's (groups, k) `mean`, and (groups, k, k) `covariance` unless it is the series.

    `spread` is the (k,) variance of a group around its parent.
    """

    grouping: Grouping
    mean: Floats
    covariance: Floats | None
    spread: Floats


@stored("slopes", "name", "covariate", "usual", "regressor", "tiers", "by_promotion")
@dataclass(frozen=True)
class Slopes(Driver):
    """A regression whose coefficients are those of the finest of `tiers` that knows a row.

    A row without the covariate gets the mean columns of its promotion, from the (promotions, k)
    `by_promotion`, so that a product's own coefficients tell on promotions that it never ran.
    """

    regressor: Regressor
    tiers: tuple[Coefficients, ...]
    by_promotion: Floats | None = None

    def columns(self, rows: Rows) -> Floats:
        """Return (k, rows) values."""
        columns = self.regressor.columns(rows)
        if self.by_promotion is not None and (blank := ~rows.planned(self.covariate)).any():
            # The last promotion is the unseen one, and adds nothing.
            promotion = np.minimum(rows.codes["promotion"], len(self.by_promotion) - 1)
            columns += self.by_promotion.T.take(np.where(blank, promotion, UNSEEN), axis=1)
        return columns

    def effect(self, rows: Rows) -> Floats:
        effect = np.zeros(len(rows))
        if (columns := self.columns(rows)).any():
            for column, slope in zip(columns, self.coefficients(rows.codes).T, strict=True):
                effect += np.multiply(column, slope, dtype=float)
        return effect

    def coefficients(self, codes: dict[str, Ints]) -> Floats:
        """Return (rows, k) coefficients."""
        finest, *coarser = reversed(self.tiers)
        found = finest.mean.take(group := finest.grouping.find(codes), axis=0)
        left = np.flatnonzero(group == UNSEEN)
        for tier in coarser:
            if len(left):
                group = tier.grouping.find({name: each[left] for name, each in codes.items()})
                found[left], left = tier.mean[group], left[group == UNSEEN]
        return found

    def variance_between(self, rows: Rows, other: Ints) -> Floats:
        change = (columns := self.columns(rows)) - columns.take(other, axis=1)
        return self.variance(change.T, rows.codes) if change.any() else np.zeros(len(rows))

    def variance(
        self, columns: Floats, codes: dict[str, Ints], finest: Collection[str] | None = None
    ) -> Floats:
        """Return the variance of the effect of (rows, k) `columns`, down to the tier `finest`."""
        tiers = takewhile(lambda t: finest is None or {*t.grouping.names} <= {*finest}, self.tiers)
        variance, left = np.zeros(len(columns)), np.ones(len(columns), bool)
        # A row has the covariance of the finest tier that knows it, and the spread of those below.
        for tier in reversed(list(tiers)):
            if tier.covariance is not None and left.any():
                group = tier.grouping.find(codes)
                known = left & (group != UNSEEN)
                for i, j in zip(*np.tril_indices(columns.shape[1]), strict=True):
                    covariance = (1 if i == j else 2) * tier.covariance[:, i, j]
                    variance += covariance.take(group) * columns[:, i] * columns[:, j] * known
                left &= ~known
            if tier.grouping.names and left.any():
                variance += left * (columns**2 @ tier.spread)
        return variance


@stored("events", "name", "covariate", "usual", "effects")
@dataclass(frozen=True)
class Events(Driver):
    """Effects by the code of each covariate, for all sales and for groups of them."""

    effects: dict[str, tuple[Effect, ...]]

    def effect(self, rows: Rows) -> Floats:
        ratios = [
            effect_ratio(effects, replace(rows, codes=rows.codes | {EVENT: rows.covariates[name]}))
            for name, effects in self.effects.items()
        ]
        return np.log(ratios).sum(axis=0)

"""What every part of the model can do, and what it is fitted to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from dtrs_model.auto.set_aside import SetAside
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.workers import Effort
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import Layout

SEASON = "season"


class Part(ABC):
    """A multiplier of forecasts.

    Attributes:
        name: What it stands for. No two parts of a forecast share one.
        needs_history: Whether a new store or product goes without it.
        stands_alone: Whether it is a submodel's whole forecast, without the shared parts.
        applies_to_all: Whether it multiplies even such a forecast.
        by_series: Whether it is the same for all offers of a series in a period.
        shown_as: The factor that it counts under in an explanation. None is the baseline.
        turn: Parts multiply in this order, so that rounding does not follow the order of the fit.
    """

    name: str
    needs_history: bool
    stands_alone: ClassVar[bool] = False
    applies_to_all: ClassVar[bool] = False
    turn: ClassVar[int] = 9
    shown_as: str | None = None

    @property
    def by_series(self) -> bool:
        return False

    @abstractmethod
    def ratio(self, rows: Rows) -> Floats:
        """Return what each of `rows` is multiplied by."""

    def without_seasons(self) -> Self:
        return self

    def variance_between(self, rows: Rows, other: Ints) -> Floats | float:
        """Return the variance of the log of each row's ratio over that of row `other`."""
        return 0.0


Kind = TypeVar("Kind", bound=Part)


def product_of(parts: Iterable[Part], rows: Rows) -> Floats:
    ratio = np.ones(len(rows))
    for part in sorted(parts, key=lambda part: part.turn):
        if part.by_series and rows.series_runs:
            first, lengths = rows.series_runs
            ratio *= part.ratio(first).repeat(lengths)
        else:
            ratio *= part.ratio(rows)
    return ratio


def only(kind: type[Kind], parts: Iterable[Part]) -> list[Kind]:
    return [part for part in parts if isinstance(part, kind)]


@dataclass(frozen=True)
class Boosting:
    """Trees are wanted for a `horizon`, from a sample of at most so many `rows`."""

    horizon: int
    rows: int = 150_000


@dataclass(frozen=True)
class Fit:
    """A fit under way: its `parts` so far, and the units that they expect in each row of `history`.

    Attributes:
        series_effects: Each series' own static log effect, which is within `expected`.
        cleaning: Whether to infer what is not demand. What was found is `set_aside`.
        earlier: The parts of the model that is being updated. A step may keep its own.
        scratch: Groupings of `history` that several steps need.
    """

    history: History
    layout: Layout
    effort: Effort
    expected: Floats
    earlier: tuple[Part, ...] = ()
    trees: Boosting | None = None
    cleaning: bool = True
    parts: tuple[Part, ...] = ()
    set_aside: tuple[SetAside, ...] = ()
    series_effects: Floats | None = None
    scratch: dict[Any, Any] = field(default_factory=dict)

    def with_parts(self, expected: Floats, *parts: Part) -> "Fit":
        """Go on with `parts`, each in the place of any that has its name."""
        named = {part.name: part for part in (*self.parts, *parts)}
        return replace(self, expected=expected, parts=tuple(named.values()))


# Fits parts to what the steps before it leave. It must not change the arrays that it is given.
Step = Callable[[Fit], Fit]

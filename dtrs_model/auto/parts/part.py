"""What a part of the model is, and what a step of the fit works on."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from dtrs_model.auto.set_aside import SetAside
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.panel.history import History, Rows
from dtrs_model.panel.layout import Layout

# The heading under which an explanation shows all seasons.
SEASON = "season"


class Part(ABC):
    """A multiplier of forecasts. A subclass must give `name`, `needs_history` and `ratio`.

    Attributes:
        name: What it stands for. It must be unique, since it is also the `key`.
        needs_history: Whether a cold start goes without it, and takes its size from its peers
            instead. If not, `ratio` must serve a store or product that the fit has not seen.
        shown_as: Its heading in an explanation. With None, it counts toward the baseline.
        stands_alone: Whether it is a submodel's whole forecast, without the shared parts.
        multiplies_trees: Whether it multiplies even a forecast that stands alone.
        is_availability: Whether it is the chance of being on sale, which gives the quantiles a mass
            at zero.
        order: Parts multiply in this order, so that rounding does not depend on the order of the
            fit. A new part can keep the default.
    """

    name: str
    needs_history: bool
    shown_as: str | None = None
    stands_alone: ClassVar[bool] = False
    multiplies_trees: ClassVar[bool] = False
    is_availability: ClassVar[bool] = False
    order: ClassVar[int] = 9

    @property
    def key(self) -> str:
        """What tells it from every other part. A later part with the same key replaces it."""
        return self.name

    @property
    def by_series(self) -> bool:
        """Whether all offers of a series in a period have one ratio, which then saves time."""
        return False

    @abstractmethod
    def ratio(self, rows: Rows) -> Floats:
        """Return what each of `rows` is multiplied by."""

    def leaving_out(self, keys: Collection[str]) -> Self | None:
        """Return what is left of this part in a forecast without the parts of these `keys`."""
        return None if self.key in keys else self

    def without_seasons(self) -> Self:
        """Return this part less any season within it, for the baseline of an explanation."""
        return self

    def variance_between(self, rows: Rows, other: Ints) -> Floats | float:
        """Return the posterior variance of log(ratio[i] / ratio[other[i]]), for a lift's bounds."""
        return 0.0


SomePart = TypeVar("SomePart", bound=Part)


def product_of(parts: Iterable[Part], rows: Rows) -> Floats:
    """Multiply the ratios that `parts` give to each of `rows`."""
    ratio = np.ones(len(rows))
    for part in sorted(parts, key=lambda part: part.order):
        if part.by_series and rows.series_runs:
            first_rows, lengths = rows.series_runs
            ratio *= part.ratio(first_rows).repeat(lengths)
        else:
            ratio *= part.ratio(rows)
    return ratio


def parts_of_type(kind: type[SomePart], parts: Iterable[Part]) -> list[SomePart]:
    return [part for part in parts if isinstance(part, kind)]


@dataclass(frozen=True)
class Fit:
    """A fit under way. Each step takes one, and returns one with its own work added.

    Attributes:
        history: The sales to learn from, less what has been `set_aside`.
        expected: (rows,) the units that the `parts` so far expect in each row of `history`. It
            starts as the exposure, and is on the scale of the units only after the baseline.
        region: The code of the country whose holidays count, if any do.
        tree_horizon: How many periods ahead the boosted trees forecast, if there are any.
        earlier_parts: In an update, the parts of the earlier model. A step may reuse its own.
        cache: What several steps need and is costly to make from `history`.
    """

    history: History
    layout: Layout
    settings: AutoSettings
    expected: Floats
    seed: int
    threads: int
    region: str | None = None
    tree_horizon: int | None = None
    earlier_parts: tuple[Part, ...] = ()
    parts: tuple[Part, ...] = ()
    set_aside: tuple[SetAside, ...] = ()
    cache: dict[str, Any] = field(default_factory=dict)

    def times(self, part: Part) -> "Fit":
        """Add `part`, and multiply the expected units by it."""
        return self.with_parts(part, expected=self.expected * self.history.map_chunks(part.ratio))

    def with_parts(self, *parts: Part, expected: Floats | None = None) -> "Fit":
        """Add `parts`, each in place of any with its key, and the units now `expected`."""
        by_key = {part.key: part for part in (*self.parts, *parts)}
        expected = self.expected if expected is None else expected
        return replace(self, expected=expected, parts=tuple(by_key.values()))


# A step must not change the arrays that it is given, since the submodels share them.
Step = Callable[[Fit], Fit]

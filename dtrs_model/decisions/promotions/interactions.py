"""The worth of a calendar, in a form that is quick to change one option at a time.

A *cell* is an item in a period. Its worth v is what it would sell or earn if it stood alone on the
shelf. With G, T, k and d as in `auto/rivals/nested_logit.py`, a shelf in a period is then worth

    N / (1 - d + d T),    where N = sum(V / G**k) over its nests, and V = sum(dip v) over a nest.

The items of a shelf may differ in d: one that has it almost to itself has none. So V and N are kept
in a column for each d, and the shelf is worth the sum over those.

An option changes v and G in its own cells, and the dip in the cells that follow them. So its gain
takes only sums over those cells, and their nests and shelves.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.rivals.nested_logit import nest_divisor, nest_term, shelf_divisor
from dtrs_model.common.arrays import Bools, Floats, Ints, run_starts, sum_by
from dtrs_model.solver.kernels import sum_by_subgroup

NOBODY = -1


@dataclass(frozen=True)
class Cells:
    """The cells that options can reach, as they are under the plan.

    Attributes:
        worth, appeal: (cells,) each one's forecast worth, and what its deals add to G.
        nest, column: (cells,) each one's nest in its period, and its column of `diversion`.
        shelf, share, closeness: (nests,) each one's shelf in its period, s and k.
        diversion: (shelves, columns) the distinct d of each shelf's items.
    """

    worth: Floats
    appeal: Floats
    nest: Ints
    column: Ints
    shelf: Ints
    share: Floats
    closeness: Floats
    diversion: Floats


@dataclass(frozen=True)
class Changes:
    """(changes,) what each option does to a cell, sorted by `option`, shelf and nest.

    Attributes:
        is_own: Whether the option has rows in the cell. If not, the cell follows one that has.
        worth, appeal: An own cell's, with that option alone.
        own_share: Its w.
        error: The standard error of the option's log lift there.
        dip: What a following cell's worth is multiplied by.
    """

    option: Ints
    cell: Ints
    is_own: Bools
    worth: Floats
    appeal: Floats
    own_share: Floats
    error: Floats
    dip: Floats


class _Flipped(NamedTuple):
    """What each of some options would leave in its cells, nests and shelves, and its gain."""

    cells: tuple[Ints, Floats, Floats, Floats]
    nests: tuple[Ints, Floats, Floats]
    shelves: tuple[Ints, Floats, Floats]
    gain: Floats


class DealCalendar:
    """A plan with some options `chosen`. To *flip* one is to add it, or else to drop it.

    Each option's lift is taken to be `z` standard errors above its estimate.

    Attributes:
        value: The worth that the chosen options add, less their fixed costs.
        work: How many changes have been looked at so far.
    """

    def __init__(self, cells: Cells, changes: Changes, fixed_costs: Floats, z: float = 0) -> None:
        self.cells = cells
        self.changes = changes
        self.fixed_costs = fixed_costs
        self.chosen = np.zeros(len(fixed_costs), bool)
        self.value = 0.0
        self.work = 0
        self._owner = np.full(len(cells.worth), NOBODY)
        self._starts = changes.option.searchsorted(np.arange(len(fixed_costs) + 1))

        # G and T under the plan. Dividing by their effect turns forecasts into worths v.
        every_nest = np.arange(len(cells.shelf))
        every_cell = np.arange(len(cells.worth))
        self._is_in_column = cells.column[:, None] == np.arange(cells.diversion.shape[1])
        self._g = 1 + sum_by(cells.nest, cells.appeal)
        self._t = 1 + sum_by(cells.shelf, self._in_t(every_nest, self._g) - cells.share)
        self._planned = cells.worth / self._ratio(every_cell, 0.0)
        added = np.where(changes.is_own, changes.appeal - cells.appeal[changes.cell], 0)
        lift = np.exp(z * changes.error)
        self._offered = lift * changes.worth / self._ratio(changes.cell, added)
        self._offered_appeal = lift * (changes.appeal + changes.own_share) - changes.own_share

        # These, and G and T, follow the chosen options.
        self._worth = self._planned.copy()
        self._appeal = cells.appeal.copy()
        self._dip = np.ones(len(cells.worth))
        self._v = sum_by_subgroup(self._worth[:, None] * self._is_in_column, cells.nest)
        self._n = sum_by_subgroup(self._in_n(every_nest, self._g, self._v), cells.shelf)

    def gains(self, options: range) -> Floats:
        """Return what flipping each of some `options` would add to the value."""
        return self._flipped(options).gain

    def flip(self, option: int) -> None:
        """Add or drop an option. One that is added must overlap with none that is chosen."""
        flipped = self._flipped(range(option, option + 1))
        cell, *values = flipped.cells
        self._worth[cell], self._appeal[cell], self._dip[cell] = values
        nest, *values = flipped.nests
        self._g[nest], self._v[nest] = values
        shelf, *values = flipped.shelves
        self._t[shelf], self._n[shelf] = values
        self.chosen[option] ^= True
        self._owner[self._own_cells(option)] = option if self.chosen[option] else NOBODY
        self.value += float(flipped.gain[0])

    def overlapping(self, option: int) -> list[int]:
        """Return the other chosen options that have a row in one of this one's cells."""
        return sorted(set(self._owner[self._own_cells(option)].tolist()) - {NOBODY, option})

    def are_overlapped(self, options: range) -> Bools:
        """Tell which `options` have a cell that a chosen one has, which may be themselves."""
        some = slice(self._starts[options.start], self._starts[options.stop])
        is_taken = (self._owner[self.changes.cell[some]] != NOBODY) & self.changes.is_own[some]
        return np.logical_or.reduceat(is_taken, self._starts[options] - some.start)

    def _own_cells(self, option: int) -> Ints:
        some = slice(self._starts[option], self._starts[option + 1])
        return self.changes.cell[some][self.changes.is_own[some]]

    def _in_n(self, nest: Ints, g: Floats, v: Floats) -> Floats:
        """Return (nests, columns) their terms in N."""
        return v / nest_divisor(g, self.cells.closeness[nest])[:, None]

    def _in_t(self, nest: Ints, g: Floats) -> Floats:
        """Return the nests' terms in T."""
        return nest_term(g, self.cells.closeness[nest], self.cells.share[nest])

    def _ratio(self, cell: Ints, added: Floats | float) -> Floats:
        """Return what rivalry multiplies cells by, if each alone `added` so much to its G."""
        nest = self.cells.nest[cell]
        shelf = self.cells.shelf[nest]
        g = self._g[nest]
        t = self._t[shelf] + self._in_t(nest, g + added) - self._in_t(nest, g)
        k = self.cells.closeness[nest]
        d = self.cells.diversion[shelf, self.cells.column[cell]]
        return 1 / nest_divisor(g + added, k) / shelf_divisor(t, d)

    def _flipped(self, options: range) -> _Flipped:
        cells = self.cells
        changes = self.changes
        some = slice(self._starts[options.start], self._starts[options.stop])
        self.work += some.stop - some.start
        option = changes.option[some]
        cell = changes.cell[some]
        is_own = changes.is_own[some]
        is_dropped = self.chosen[option]

        def flipped(applies: Bools, now: Floats, off: Floats | float, on: Floats) -> Floats:
            return np.where(applies, np.where(is_dropped, off, on[some]), now[cell])

        # The changes are summed in three stages: of each cell, each nest and each shelf.
        worth = flipped(is_own, self._worth, self._planned[cell], self._offered)
        appeal = flipped(is_own, self._appeal, cells.appeal[cell], self._offered_appeal)
        dip = flipped(~is_own, self._dip, 1.0, changes.dip)

        first = run_starts([option, cells.nest[cell]])
        option = option[first]
        nest = cells.nest[cell[first]]
        old_g = self._g[nest]
        old_v = self._v[nest]
        g = old_g + np.add.reduceat(appeal - self._appeal[cell], first)
        added_worth = worth * dip - self._worth[cell] * self._dip[cell]
        v = old_v + np.add.reduceat(added_worth[:, None] * self._is_in_column[cell], first)

        first = run_starts([option, cells.shelf[nest]])
        option = option[first]
        shelf = cells.shelf[nest[first]]
        old_t = self._t[shelf]
        old_n = self._n[shelf]
        t = old_t + np.add.reduceat(self._in_t(nest, g) - self._in_t(nest, old_g), first)
        added_to_n = self._in_n(nest, g, v) - self._in_n(nest, old_g, old_v)
        n = old_n + np.add.reduceat(added_to_n, first)

        d = cells.diversion[shelf]
        change = n / shelf_divisor(t[:, None], d) - old_n / shelf_divisor(old_t[:, None], d)
        gain = np.add.reduceat(change, run_starts([option])).sum(axis=1)
        gain += np.where(self.chosen[options], 1, -1) * self.fixed_costs[options]
        return _Flipped((cell, worth, appeal, dip), (nest, g, v), (shelf, t, n), gain)

"""From sales to histories: their members and drivers as codes, with prices and holidays."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dtrs_model.common.arrays import gather, run_starts
from dtrs_model.common.spill import Arrays
from dtrs_model.common.tables import refuse_repeats, to_arrays
from dtrs_model.features.attributes import Attributes
from dtrs_model.features.covariates import Covariates
from dtrs_model.features.encoding import Encoding
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.history import Described, History, coded_columns, history_of
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.sales import Sales


@dataclass(frozen=True)
class EarlierCodes:
    """What coding keeps of the model that is being updated. It is small enough to send."""

    modes: tuple[Mode, ...]
    covariates: Covariates

    @classmethod
    def of(cls, encoding: Encoding) -> "EarlierCodes":
        """Take them from a fit."""
        return cls(encoding.modes, encoding.covariates.to_keep())


@dataclass(frozen=True)
class Coder:
    """Codes any rows of some sales, so that separate batches and blocks get the same codes.

    Attributes:
        by_member: For each driver that follows from a mode, that mode and each member's value.
        holidays: The region whose holidays count.
        first: The number of the sales' first period.
        earlier: The covariates of the model that is being updated.
        described: For each mode that has attributes, those of its members.
    """

    layout: Layout
    calendar: Calendar
    modes: tuple[Mode, ...]
    covariates: Covariates
    by_member: dict[str, tuple[str, np.ndarray]]
    holidays: str | None
    first: int
    earlier: Covariates | None
    described: dict[str, Described]

    @classmethod
    def of(cls, sales: Sales, holidays: str | None, codes: EarlierCodes | None) -> "Coder":
        """Learn the members and the drivers' levels of `sales`, after any earlier `codes`."""
        layout = sales.layout
        members = [sales.counts(*filter(None, pair)).lazy() for pair in layout.modes.items()]
        if codes:
            modes = tuple(map(Mode.extended, codes.modes, members))
        else:
            modes = tuple(map(Mode.learn, members, layout.modes, layout.modes.values()))
        earlier = codes.covariates if codes else None
        covariates = Covariates.of(sales.rows, sales.counts, layout, earlier)
        attributes = tuple(map(Attributes.learn, sales.attributes.values()))
        covariates = replace(covariates, attributes=attributes)
        ids = {mode.name: mode.ids.to_frame() for mode in modes}
        described = {of_mode.mode: of_mode.describe(ids[of_mode.mode]) for of_mode in attributes}
        by_member = {}
        for name in set(layout.drivers) & set(sales.derived):
            mode = modes[layout.ids.index(sales.source_of(name))]
            values = mode.ids.to_frame().select(sales.derived[name].alias(name))
            by_member[name] = mode.name, covariates.given(values)[name]
        first = sales.calendar.number(sales.dates[0])
        return cls(
            layout,
            sales.calendar,
            modes,
            covariates,
            by_member,
            holidays,
            first,
            earlier,
            described,
        )

    def needed(self, sales: Sales) -> pl.LazyFrame:
        """Leave out the columns that follow from the ids."""
        return sales.rows.drop({*self.layout.labels, *self.by_member} - set(self.layout.ids))

    def codes(self, batch: pl.DataFrame) -> Arrays:
        """Return a batch of the `needed` rows as an array for each column."""
        return coded_columns(batch, self.layout, self.modes, self.calendar, self.covariates.given)

    def history(self, arrays: Arrays) -> tuple[Covariates, History] | None:
        """Sort and complete the `codes` of whole series. Return None if they have repeats."""
        history = self._sorted(arrays)
        return None if history is None else self.learnt(history)

    def _sorted(self, arrays: Arrays) -> History | None:
        for name, (mode, values) in self.by_member.items():
            arrays[name] = gather(values, arrays[mode])
        history = history_of(arrays, self.layout, self.calendar)
        keys = [history.period, *(history.codes[name] for name in self.layout.ids)]
        return None if len(run_starts(keys)) < len(history) else history

    def learnt(self, history: History) -> tuple[Covariates, History]:
        """Complete a history that has its columns `as_given`. Faulty prices are mended in place."""
        described = {
            mode: Described(members.features, gather(members.row, history.codes[mode]))
            for mode, members in self.described.items()
        }
        history = replace(history, described=described)
        return self.covariates.learnt(history, self.holidays, self.first, self.earlier)

    def whole(self, sales: Sales) -> tuple[Covariates, History]:
        """Return the `history` of all `sales`."""
        return self.learnt(self.as_given(sales))

    def as_given(self, sales: Sales) -> History:
        """Code and sort all `sales`, and refuse them if they have repeats."""
        history = self._sorted(to_arrays(self.needed(sales), self.codes))
        if history is None:
            refuse_repeats(sales.rows, sales.layout.keys)
        assert history is not None
        return history

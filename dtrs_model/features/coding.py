"""From sales to histories: their members and drivers as codes, with prices and holidays."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.common.arrays import gather, run_starts
from dtrs_model.common.spill import Arrays
from dtrs_model.common.tables import refuse_repeats, to_arrays
from dtrs_model.features.covariates import Covariates
from dtrs_model.features.encoding import Encoding
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.history import History, coded_columns, history_of
from dtrs_model.panel.layout import Layout
from dtrs_model.panel.modes import Mode
from dtrs_model.panel.sales import Sales


@dataclass(frozen=True)
class Known:
    """What coding keeps of the model that is being updated. It is small enough to send."""

    modes: tuple[Mode, ...]
    covariates: Covariates

    @classmethod
    def of(cls, encoding: Encoding) -> "Known":
        return cls(encoding.modes, encoding.covariates.to_keep())


@dataclass(frozen=True)
class Coder:
    """Codes any rows of some sales, whose `first` period all blocks share.

    Attributes:
        by_member: For each driver that follows from a mode, that mode and each member's value.
    """

    layout: Layout
    calendar: Calendar
    modes: tuple[Mode, ...]
    covariates: Covariates
    by_member: dict[str, tuple[str, np.ndarray]]
    holidays: str | None
    first: int
    earlier: Covariates | None

    @classmethod
    def of(cls, sales: Sales, holidays: str | None, known: Known | None) -> "Coder":
        layout, earlier = sales.layout, known.covariates if known else None
        members = [sales.counts(*filter(None, pair)).lazy() for pair in layout.modes.items()]
        modes = tuple(
            map(Mode.extended, known.modes, members)
            if known
            else map(Mode.learn, members, layout.modes, layout.modes.values())
        )
        covariates = Covariates.of(sales.rows, sales.counts, layout, earlier)
        by_member = {}
        for name in set(layout.drivers) & set(sales.derived):
            mode = modes[layout.ids.index(sales.source_of(name))]
            values = mode.ids.to_frame().select(sales.derived[name].alias(name))
            by_member[name] = mode.name, covariates.given(values)[name]
        first = sales.calendar.number(sales.dates[0])
        return cls(layout, sales.calendar, modes, covariates, by_member, holidays, first, earlier)

    def needed(self, sales: Sales) -> pl.LazyFrame:
        """Leave out the columns that follow from the ids."""
        return sales.rows.drop({*self.layout.labels, *self.by_member} - set(self.layout.ids))

    def codes(self, batch: pl.DataFrame) -> Arrays:
        return coded_columns(batch, self.layout, self.modes, self.calendar, self.covariates.given)

    def history(self, arrays: Arrays) -> tuple[Covariates, History] | None:
        """Sort and complete the `codes` of whole series. Return None if they have repeats."""
        for name, (mode, values) in self.by_member.items():
            arrays[name] = gather(values, arrays[mode])
        history = history_of(arrays, self.layout, self.calendar)
        keys = [history.period, *(history.codes[name] for name in self.layout.ids)]
        if len(run_starts(keys)) < len(history):
            return None
        return self.covariates.learnt(history, self.holidays, self.first, self.earlier)

    def whole(self, sales: Sales) -> tuple[Covariates, History]:
        if (found := self.history(to_arrays(self.needed(sales), self.codes))) is None:
            refuse_repeats(sales.rows, sales.layout.keys)
        assert found is not None
        return found

"""The rows to predict, as codes, and the table of their forecasts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, Ints, spans
from dtrs_model.common.tables import refuse_blanks
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.uncertainty.levels import bound_names, z_value

# Rows are predicted this many at a time, which bounds the memory of their dense design matrix.
CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class Request:
    """The rows to predict. A code is `UNSEEN` for a member or subgroup that training did not have.

    Attributes:
        members: (rows, factored modes) the codes of the row's members.
        groups: (rows, factored modes) the codes of their subgroups.
        times: (rows,) its time, as a number.
        time_group: (rows,) the code of that time's subgroup.
        cold_start: (rows,) whether any member is new.
        unseen_group: (rows,) whether any subgroup is new, that of the time too.
    """

    members: Ints
    groups: Ints
    times: Floats
    time_group: Ints
    cold_start: Bools
    unseen_group: Bools

    @classmethod
    def encode(
        cls, rows: pl.DataFrame, columns: Columns, modes: tuple[Mode, ...], timeline: Timeline
    ) -> "Request":
        refuse_blanks(rows, columns.keys)
        members = {}
        groups = {}
        for mode in modes:
            members[mode.name], groups[mode.name] = mode.encode(rows)
        times, time_group, unseen_time_group = timeline.encode(rows, columns)
        factored = [mode.name for mode in factored_modes(modes)]
        return cls(
            members=np.column_stack([members[name] for name in factored]),
            groups=np.column_stack([groups[name] for name in factored]),
            times=times,
            time_group=time_group,
            cold_start=_any_unseen(members),
            unseen_group=_any_unseen(groups) | unseen_time_group,
        )

    def chunks(self) -> list[slice]:
        return spans(len(self.times), CHUNK_ROWS) if len(self.times) else []

    def forecast_table(
        self,
        forecast: Floats,
        sd: Floats | float,
        levels: list[float],
        critical_value: Callable[[float], Floats | float] = z_value,
    ) -> pl.DataFrame:
        """Return the (rows,) `forecast` with its flags, and an interval for each level.

        The interval is forecast +- critical_value(level) * sd, equation (10).
        """
        table: dict[str, np.ndarray] = {"forecast": forecast}
        for level in levels:
            margin = critical_value(level) * sd
            lower, upper = bound_names(level)
            table[lower] = forecast - margin
            table[upper] = forecast + margin
        table["cold_start"] = self.cold_start
        table["unseen_group"] = self.unseen_group
        return pl.DataFrame(table)


def factored_modes(modes: tuple[Mode, ...]) -> list[Mode]:
    """Return the modes that get factors. One with a single member would add only a scale."""
    return [mode for mode in modes if len(mode.members) > 1] or [modes[0]]


def _any_unseen(codes: dict[str, Ints]) -> Bools:
    return np.logical_or.reduce([code == UNSEEN for code in codes.values()])

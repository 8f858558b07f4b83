"""Rows to predict, as codes, and the table that answers them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, Ints, spans
from dtrs_model.common.tables import refuse_blanks
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import Mode
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.timeline import Timeline
from dtrs_model.uncertainty.levels import bound_names, normal_reach

CHUNK_ROWS = 16_384


@dataclass(frozen=True)
class Request:
    """`members` and `groups` are (rows, factored modes), and `UNSEEN` where training had none."""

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
        codes = {mode.name: mode.encode(rows) for mode in modes}
        times, time_group, unseen_time = timeline.encode(rows, columns)
        members, groups = (
            np.column_stack([codes[mode.name][side] for mode in factored(modes)]) for side in (0, 1)
        )
        new = np.array(list(codes.values())) == UNSEEN
        flags = (new[:, 0].any(0), new[:, 1].any(0) | unseen_time)
        return cls(members, groups, times, time_group, *flags)

    def chunks(self) -> list[slice]:
        return spans(len(self.times), CHUNK_ROWS) if len(self.times) else []

    def answer(
        self,
        forecast: Floats,
        spread: Floats | float,
        levels: list[float],
        reach: Callable[[float], Floats | float] = normal_reach,
    ) -> pl.DataFrame:
        """Return the forecasts with their flags, and bounds by equation (10)."""
        results: dict[str, Any] = {"forecast": forecast}
        for level in levels:
            margin, (lower, upper) = reach(level) * spread, bound_names(level)
            results |= {lower: forecast - margin, upper: forecast + margin}
        flags = {"cold_start": self.cold_start, "unseen_group": self.unseen_group}
        return pl.DataFrame(results | flags)


def factored(modes: tuple[Mode, ...]) -> list[Mode]:
    """Leave out modes with a single member, which would add only a scale to penalise."""
    return [mode for mode in modes if len(mode.members) > 1] or [modes[0]]

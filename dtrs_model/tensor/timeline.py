"""Times as the model sees them: scaled to [0, 1], in subgroups, and expanded in a spline basis."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Bools, Floats, Ints, code_type
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import as_text, refuse_non_numbers, streamed
from dtrs_model.panel.grouping import UNSEEN
from dtrs_model.panel.modes import encode, refuse_second_labels
from dtrs_model.solver.splines import Spline, by_time_group
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.columns import Columns

# The first and last time that the splines' [0, 1] stands for.
TimeRange = tuple[float, float] | tuple[date, date]

MICROSECONDS_PER_DAY = 86_400e6


@stored("timeline", "dated", "origin", "span", "spline", "knots", "groups")
@dataclass(frozen=True)
class Timeline:
    """The map from any time to the spline bases. The paper's t is (time - origin) / span.

    Attributes:
        dated: Whether times are dates, which are counted in days since 1970.
        origin: The time at which t is 0.
        span: The time from there until t is 1.
        spline: The spline space.
        knots: (knots,) the interior knots, in t.
        groups: The labels of the time subgroups.
    """

    dated: bool
    origin: float
    span: float
    spline: Spline
    knots: Floats
    groups: tuple[str, ...]

    def bases(self, times: Floats, group: Ints) -> tuple[Floats, Floats]:
        """Return the bases of h and g, at (rows,) `times` with (rows,) subgroups.

        Their shapes are (rows, size) and (rows, subgroups * size).

        In a time subgroup that training never saw, g is the mean of all the g_e.
        """
        basis = self.spline.evaluate((times - self.origin) / self.span, self.knots)
        count = len(self.groups)
        # `UNSEEN` picks the last row.
        membership = np.vstack([np.eye(count), np.full(count, 1 / count)])[group]
        return basis, by_time_group(basis, membership)

    def encode(self, rows: pl.DataFrame, columns: Columns) -> tuple[Floats, Ints, Bools]:
        """Return (rows,) times, their subgroups, and whether that subgroup is unseen."""
        times = as_numbers(rows[columns.time], self.dated)
        group: Ints = np.zeros(len(rows), dtype=np.int32)
        if columns.time_group is not None:
            group = encode(rows[columns.time_group], self.groups)
        return times, group, group == UNSEEN


@dataclass(frozen=True)
class TrainingTimes:
    """The distinct times of a training table. A time's index among them is its period.

    Attributes:
        dated: Whether they are dates.
        times: (periods,) the times as numbers, in ascending order.
        groups: The labels of the time subgroups.
        group_of: (periods,) the subgroup of each time.
        rows: (periods,) how many rows each has.
    """

    dated: bool
    times: Floats
    groups: tuple[str, ...]
    group_of: Ints
    rows: Ints

    @classmethod
    def learn(cls, rows: pl.LazyFrame, columns: Columns) -> "TrainingTimes":
        time = columns.time
        dated = rows.collect_schema()[time].is_temporal()
        if not dated:
            refuse_non_numbers(rows, time)
        labelled = rows.select(time, label_=columns.time_group or pl.lit("all"))
        pairs = streamed(labelled.group_by(time, "label_").len("rows_")).sort(time, "label_")
        refuse_second_labels(pairs.drop("rows_"), time, columns.time_group)
        labels = as_text(pairs["label_"])
        times = as_numbers(pairs[time], dated)
        groups = tuple(labels.unique().sort())
        return cls(dated, times, groups, encode(labels, groups), pairs["rows_"].to_numpy())

    def encode(self, times: pl.Series) -> Ints:
        """Return the (rows,) period of each of some training times."""
        places = np.searchsorted(self.times, as_numbers(times, self.dated))
        return places.astype(code_type(len(self.times)))

    def timeline(self, spline: Spline, cell_count: int, time_range: TimeRange | None) -> Timeline:
        """Scale `time_range`, or else the training times, to [0, 1], and place the knots."""
        first, last = self.times[0], self.times[-1]
        if time_range is not None:
            start, end = as_numbers(pl.Series("time_range", time_range, strict=False), self.dated)
            if start > first or end < last:
                raise InputError(
                    f"time_range {time_range} leaves out some training times. Widen it."
                )
            first, last = start, end
        span = float(last - first) or 1.0
        knots = spline.place_knots((self.times - first) / span, self.rows.astype(float), cell_count)
        return Timeline(self.dated, float(first), span, spline, knots, self.groups)


def as_numbers(times: pl.Series, dated: bool) -> Floats:
    """Return times as floats, with dates as days since 1970."""
    if not dated:
        refuse_non_numbers(times.to_frame(), times.name)
        return times.cast(pl.Float64).to_numpy()
    if not isinstance(times.dtype, pl.Date | pl.Datetime):
        raise InputError(f"{times.name!r} holds {times.dtype}, but the model's time is dates.")
    return times.dt.epoch("us").to_numpy() / MICROSECONDS_PER_DAY

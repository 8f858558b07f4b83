"""DTRS for implicit feedback: from a table of events to ranked lists.

The model and its objective are in `solver/implicit.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from propcache import cached_property
from scipy import sparse

from dtrs_model.common.arrays import Floats, Ints, lexical_order, run_starts, spans, sum_by
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrameOrQuery,
    refuse_blanks,
    refuse_non_numbers,
    streamed,
    to_arrays,
    to_lazy,
    value_of,
)
from dtrs_model.common.workers import on_threads
from dtrs_model.panel.grouping import UNSEEN, Grouping
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.implicit import (
    Events,
    ImplicitSettings,
    ImplicitSolution,
    event_weights,
    main_modes,
    share_on_offer,
    solve_implicit,
)
from dtrs_model.solver.splines import Spline
from dtrs_model.storage.schema import stored
from dtrs_model.tensor.columns import Columns
from dtrs_model.tensor.ranking import best_columns, ranks_within, score_ranking
from dtrs_model.tensor.timeline import Timeline, TimeRange, TrainingTimes

# Times that are closer than this share of the history are one period. So timestamps cost no more
# than dates, and no spline could tell them apart.
FINEST_STEP = 1e-3
# The size of a time subgroup's column, if it came round once, twice or more often. So the ridge
# holds back a month that was seen once, and lets one that recurs reorder a list. Set by judgement.
SEASON_SIZES = np.array([1.0, 8.0, 16.0])
# A new member's subgroup is averaged with this many typical members, so that one odd member does
# not speak for a whole subgroup.
PRIOR_MEMBERS = 2
# The scores that are held at once. It bounds the memory of `recommend`, and changes no result.
CHUNK_SCORES = 2_000_000
# The length of the lists that `tune` scores: that of `recommend` by default.
TUNING_TOP = 10


def read_events(table: DataFrameOrQuery, columns: Columns) -> pl.LazyFrame:
    """Return the rows that are events: those with a target above zero, or without a target all."""
    is_named = columns.target != Columns.target
    required = [*columns.keys, *columns.labels, *([columns.target] if is_named else [])]
    rows = to_lazy(table, required, [columns.target])
    if columns.target not in rows.collect_schema():
        return rows
    refuse_non_numbers(rows, columns.target)
    return rows.filter(pl.col(columns.target) > 0).drop(columns.target)


@stored("trend_basis", "timeline", "first", "last", "season_sizes")
@dataclass(frozen=True)
class TrendBasis:
    """The basis of the trends: B-splines that are flat past the data, and the time subgroups.

    Attributes:
        first, last: The first and last training time.
        season_sizes: (time subgroups,) the size of each one's column.
    """

    timeline: Timeline
    first: float
    last: float
    season_sizes: Floats

    def at(self, times: Floats, group: Ints) -> Floats:
        """Return the (rows, size) basis. An `UNSEEN` subgroup is the mean of all."""
        timeline = self.timeline
        scaled = (np.clip(times, self.first, self.last) - timeline.origin) / timeline.span
        # They span the same curves as truncated powers, and suit conjugate gradients far better.
        splines = replace(timeline.spline, basis="bspline").evaluate(scaled, timeline.knots)
        seasons = np.diag(self.season_sizes)
        return np.hstack([splines, np.vstack([seasons, seasons.mean(axis=0)])[group]])


@stored("implicit_dtrs", "columns", "settings", "modes", "basis", "solution", "cells", "numbered")
@dataclass(frozen=True)
class FittedImplicit:
    """Everything that ranking needs.

    Attributes:
        cells: For each mode, (cells,) the members of the cells that had an event.
        numbered: The modes whose ids were integers, as they then are in a list.
    """

    columns: Columns
    settings: ImplicitSettings
    modes: tuple[Mode, ...]
    basis: TrendBasis
    solution: ImplicitSolution
    cells: tuple[Ints, ...]
    numbered: tuple[str, ...]

    @classmethod
    def fit(
        cls,
        rows: pl.LazyFrame,
        columns: Columns,
        settings: ImplicitSettings,
        spline: Spline,
        time_range: TimeRange | None,
        threads: int,
    ) -> "FittedImplicit":
        """Fit to the rows of `read_events`. Their order leaves no trace."""
        if len(columns.modes) < 2:
            raise InputError("Implicit feedback needs two modes or more, such as users and items.")
        if not value_of(rows, pl.len()):
            raise InputError(f"The table has no events: no rows, or no {columns.target} above 0.")
        refuse_blanks(rows, [*columns.keys, *columns.labels])
        modes = tuple(Mode.learn(rows, name, label) for name, label in columns.modes.items())
        times = TrainingTimes.learn(rows, columns)
        period_of_time, period_times, period_groups = _periods(times)

        def to_codes(batch: pl.DataFrame) -> dict[str, np.ndarray]:
            members = {mode.name: mode.encode(batch)[0] for mode in modes}
            return members | {columns.time: period_of_time[times.encode(batch[columns.time])]}

        codes = list(to_arrays(rows.select(columns.keys), to_codes).values())
        order = lexical_order(codes)
        *members, period = (code[order] for code in codes)
        del codes, order
        starts = run_starts(members)
        cell = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(period)))

        timeline = times.timeline(spline, len(starts), time_range)
        recurrences = np.bincount(period_groups[run_starts([period_groups])])
        sizes = SEASON_SIZES[np.minimum(recurrences, len(SEASON_SIZES)) - 1]
        basis = TrendBasis(timeline, float(times.times[0]), float(times.times[-1]), sizes)
        recency = 0.5 ** ((period_times.max() - period_times) / (settings.half_life or np.inf))
        # An item that came late could not be chosen before, so its events count at their rate.
        items = members[main_modes([len(mode.members) for mode in modes])[1]]
        rate = recency[period] / share_on_offer(items, period, recency)
        events = Events(
            members=tuple(members),
            period=period,
            weight=event_weights(cell, rate, settings.confidence),
            groups=tuple(mode.group_of for mode in modes),
            period_weight=recency,
            basis=basis.at(period_times, period_groups),
        )
        del cell, rate
        solution = solve_implicit(events, settings, threads)
        schema = rows.collect_schema()
        numbered = tuple(name for name in columns.modes if schema[name].is_signed_integer())
        cells = tuple(member[starts] for member in members)
        return cls(columns, settings, modes, basis, solution, cells, numbered)

    @property
    def timeline(self) -> Timeline:
        return self.basis.timeline

    def recommend(
        self, queries: pl.DataFrame, mode: str, top: int, exclude_seen: bool, threads: int
    ) -> pl.DataFrame:
        """Return the table of `DTRS.recommend`."""
        ranked = list(self.columns.modes).index(mode)
        others = [number for number in range(len(self.modes)) if number != ranked]
        ids = [self.modes[number].name for number in others]
        asked = [name for name in self.columns.keys if name in queries.columns]
        refuse_blanks(queries, asked)
        queries = queries.unique(asked, keep="first", maintain_order=True)
        loadings, members, _ = self._loadings(queries, others)
        loadings = loadings.astype(np.float32)
        candidates = self.solution.factors[ranked]
        seen, row_of_query = self._seen(ranked, members)

        def best(some: slice) -> tuple[Ints, Ints, Floats]:
            scores = loadings[some] @ candidates.T
            if exclude_seen:
                scores[seen[row_of_query[some]].nonzero()] = -np.inf
            row, member = best_columns(scores, top)
            return row + some.start, member, scores[row, member].astype(float)

        chunks = spans(len(queries), max(CHUNK_SCORES // len(candidates), 1))
        query, member, score = map(
            np.concatenate, zip(*on_threads(best, chunks, threads), strict=True)
        )
        names = self.modes[ranked].ids.cast(pl.Int64 if mode in self.numbered else pl.String)
        is_new = np.any([codes == UNSEEN for codes in members.values()], axis=0)
        lists = queries[query].select(ids).with_columns(rank=ranks_within(query))
        lists = lists.with_columns(names.gather(member), score=score)
        times = queries.select(name for name in asked if name not in ids)
        return lists.with_columns(
            *(column.gather(query) for column in times), cold_start=is_new[query]
        )

    def predict(self, rows: pl.DataFrame, levels: list[float]) -> pl.DataFrame:
        """Return each row's score as `forecast`, and the two flags."""
        if levels:
            raise InputError("Scores of implicit feedback have no intervals. Leave out levels.")
        refuse_blanks(rows, self.columns.keys)
        loadings, members, unseen_group = self._loadings(rows, range(len(self.modes)))
        is_new = np.any([codes == UNSEEN for codes in members.values()], axis=0)
        flags = {"cold_start": is_new, "unseen_group": unseen_group}
        return pl.DataFrame({"forecast": loadings.sum(axis=1)} | flags)

    def factors(self) -> pl.DataFrame:
        tables = []
        for mode, factors in zip(self.modes, self.solution.factors, strict=True):
            subgroup = pl.Series(mode.groups)[mode.group_of]
            labels = {"mode": mode.name, "member": mode.members, "subgroup": subgroup}
            tables.append(pl.DataFrame(labels | _numbered("factor", factors.astype(float))))
        return pl.concat(tables)

    def trends(self, rows: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame(_numbered("trend", self._trends(rows)[0]))

    def _trends(self, rows: pl.DataFrame) -> tuple[Floats, np.ndarray]:
        """Return the (rows, r) trends, and whether each row's time subgroup is new."""
        columns = self.columns
        times = np.full(len(rows), self.basis.last)
        group: Ints = np.full(len(rows), UNSEEN)
        is_new = np.zeros(len(rows), bool)
        if columns.time in rows.columns and len(rows):
            if columns.time_group and columns.time_group not in rows.columns:
                raise InputError(f"The queries have a time but no {columns.time_group}. Add it.")
            times, group, is_new = self.timeline.encode(rows, columns)
        elif columns.time_group in rows.columns and len(rows):
            raise InputError(
                f"The queries have {columns.time_group} but no {columns.time}. Add it."
            )
        if not len(rows):
            return np.zeros((0, self.settings.rank)), is_new
        return self.solution.trends(self.basis.at(times, group)), is_new

    def _loadings(
        self, rows: pl.DataFrame, modes: Iterable[int]
    ) -> tuple[Floats, dict[int, Ints], np.ndarray]:
        """Multiply the trends by the factors of some `modes`.

        Returns:
            The (rows, r) products, the rows' members by mode, and whether any subgroup is new.
        """
        loadings, unseen_group = self._trends(rows)
        members = {}
        for number in modes:
            member, group = self.modes[number].encode(rows)
            factors = self.solution.factors[number][member]
            is_new = member == UNSEEN
            factors[is_new] = self._factors_of_new_members[number][group[is_new]]
            loadings = loadings * factors
            members[number] = member
            unseen_group = unseen_group | (group == UNSEEN)
        return loadings, members, unseen_group

    @cached_property
    def _factors_of_new_members(self) -> list[Floats]:
        """For each mode, (subgroups + 1, r). The last row is for an `UNSEEN` subgroup.

        It is the mean of the subgroup's members, shrunk toward that of all.
        """
        tables = []
        for mode, factors in zip(self.modes, self.solution.factors, strict=True):
            mean = factors.mean(axis=0)
            sums = np.zeros((len(mode.groups) + 1, len(mean)))
            np.add.at(sums, mode.group_of, factors)
            counts = sum_by(mode.group_of, count=len(sums))[:, None]
            tables.append((sums + PRIOR_MEMBERS * mean) / (counts + PRIOR_MEMBERS))
        return tables

    def _seen(self, ranked: int, members: dict[int, Ints]) -> tuple[sparse.csr_array, Ints]:
        """Return which members of the mode `ranked` each group of queries has seen, and its group.

        For a main mode, queries are grouped by the other main mode. For a context, by all others.
        """
        main = main_modes([len(mode.members) for mode in self.modes])
        names = [str(n) for n in members if n in main or ranked not in main]
        groups, group = Grouping.of({str(n): codes for n, codes in enumerate(self.cells)}, names)
        shape = (len(groups) + 1, len(self.modes[ranked].members))
        seen = sparse.csr_array((np.ones(len(group), bool), (group, self.cells[ranked])), shape)
        return seen, groups.find({str(n): codes for n, codes in members.items()})


def search_by_ndcg(
    fits: Iterable[FittedImplicit], earlier: pl.LazyFrame, later: pl.DataFrame, threads: int
) -> tuple[ImplicitSettings, pl.DataFrame]:
    """Choose among `fits` to the `earlier` events, by the first events of pairs that came `later`.

    Lists are of the later of the two main modes, as at the first of the later times.
    """
    tried = []
    for fitted in fits:
        columns = fitted.columns
        sizes = [len(mode.members) for mode in fitted.modes]
        pair = [fitted.modes[number].name for number in main_modes(sizes)]
        firsts = streamed(later.lazy().join(earlier, pair, "anti")).sort(columns.keys[::-1])
        if firsts.is_empty():
            raise InputError(f"The held-out times have no new pair of {pair}. Hold out more.")
        queries = firsts.drop(pair[1])
        queries = queries.unique(
            [n for n in columns.modes if n != pair[1]], keep="first", maintain_order=True
        )
        lists = fitted.recommend(queries, pair[1], TUNING_TOP, True, threads)
        tried.append((fitted.settings, float(score_ranking(lists, firsts)["ndcg"][0])))
    best = int(np.argmax([ndcg for _, ndcg in tried]))
    table = pl.DataFrame(
        {
            "rank": settings.rank,
            "penalty": float(settings.penalty),
            "ndcg": ndcg,
            "chosen": n == best,
        }
        for n, (settings, ndcg) in enumerate(tried)
    )
    return tried[best][0], table


def _periods(times: TrainingTimes) -> tuple[Ints, Floats, Ints]:
    """Merge close times. Return each time's period, and each period's time and subgroup."""
    span = (times.times[-1] - times.times[0]) or 1.0
    step = ((times.times - times.times[0]) / span / FINEST_STEP).astype(np.int64)
    keys = step * len(times.groups) + times.group_of
    _, first, period = np.unique(keys, return_index=True, return_inverse=True)
    return period.astype(np.int32), times.times[first], times.group_of[first]


def _numbered(word: str, values: Floats) -> dict[str, Floats]:
    return {f"{word}_{j}": column for j, column in enumerate(values.T, start=1)}

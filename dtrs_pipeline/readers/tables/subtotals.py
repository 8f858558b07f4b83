"""Rows that are sums of other rows, as their figures show."""

from collections.abc import Sequence

import numpy as np
import polars as pl
import pyarrow as pa

from dtrs_pipeline.readers.cells.total_labels import NAMES_A_TOTAL
from dtrs_pipeline.readers.tables.totals import ROLLED_UP, is_total_label

SUSPECT = rf"{NAMES_A_TOTAL}|{ROLLED_UP}"
# A name is a total's if this share of its rows are sums, and so many that it is no accident.
MOSTLY, FEWEST_SUMS = 0.8, 3
# Totals with ordinary names are looked for among so many members, on so many dates.
MOST_MEMBERS, DATES = 20_000, range(6, 25)


class Subtotals:
    """Follows a table with the modes `ids`. A toothpaste may be called Total, so figures decide."""

    def __init__(self, ids: list[str]) -> None:
        self.ids, self.searched = ids, False
        self.verdicts: dict[tuple[str, str], bool] = {}

    @property
    def notes(self) -> list[str]:
        sums = list({repr(name): 0 for (_, name), is_sum in self.verdicts.items() if is_sum})
        others = [each for each, is_sum in self.verdicts.items() if not is_sum]
        listed = ", ".join(sums[:10]) + ", ..." * (len(sums) > 10)
        return [f"The rows of {listed} are sums of others, and are passed over."] * bool(sums) + [
            f"{name!r} is read as a {mode}. If it is a sum of others, remove all such rows."
            for mode, name in others[:1]
            if name != "all"
        ]

    def without(self, rows: pl.DataFrame, coded: pa.Table) -> pl.DataFrame:
        """Return `rows` less the sums. `coded` has the same rows, with ids in dictionaries."""
        if rows.is_empty():
            return rows
        ids = [name for name in self.ids if name in rows.columns and name != "promotion"]
        names = {mode: pl.Series(coded[mode].chunk(0).dictionary) for mode in ids}
        if not self.searched:
            self.searched = True
            for mode in (mode for mode in ids if 2 < len(names[mode]) <= MOST_MEMBERS):
                self.verdicts |= {(mode, name): True for name in _hierarchy(rows, mode, ids)}
        found = {mode: each.filter(each.str.contains(SUSPECT)) for mode, each in names.items()}
        suspects = {
            mode: pl.col(mode).is_in(each.implode())
            for mode, each in found.items()
            if 0 < len(each) < len(names[mode])
        }
        for mode in suspects:
            for name, share, sums in _judged(rows, mode, ids, suspects).iter_rows():
                rest = pl.Series([name]).str.replace(SUSPECT, "").str.strip_chars()[0]
                plain = is_total_label(name) or not rest or rest in names[mode]
                is_sum = share >= MOSTLY and sums >= (1 if plain else FEWEST_SUMS)
                self.verdicts.setdefault((mode, name), is_sum)
        for mode in ids:
            dropped = [
                name for (of, name), is_sum in self.verdicts.items() if is_sum and of == mode
            ]
            rows = rows.filter(~pl.col(mode).is_in(dropped)) if dropped else rows
        return rows


def _judged(
    rows: pl.DataFrame, mode: str, ids: list[str], suspects: dict[str, pl.Expr]
) -> pl.DataFrame:
    """For each suspect of `mode`: the share of its rows that add up, and the sums above 2 of those.

    A total follows its rows or leads them, or else it shares their date and other ids or label.
    """
    units, own, suspect = pl.col("units"), suspects[mode], pl.any_horizontal(suspects.values())
    others = ["date", *(name for name in ids if name != mode)]
    plain, rest = units * ~suspect, units * ~own
    sums = [plain.sum().over(run) for run in (suspect.cum_sum() - suspect, suspect.cum_sum())]
    sums += [plain.sum().over("date"), rest.sum().over(others)]
    sums += [rest.sum().over(*others, label) for label in ("market", "category") if label in rows]
    adds_up = pl.any_horizontal((each - units).abs() <= 0.005 * units.abs() for each in sums)
    judged = rows.select(mode, "units", adds_up=adds_up).filter(own, units != 0)
    return judged.group_by(mode, maintain_order=True).agg(
        share=pl.mean("adds_up"), sums=(pl.col("adds_up") & (units.abs() > 2)).sum()
    )


def _hierarchy(rows: pl.DataFrame, mode: str, ids: list[str]) -> list[str]:
    """Find members such as `Kitchen` or `Chain`, which stand above or below those that they sum."""
    part = rows.filter(True, **{name: rows[name][0] for name in ids if name != mode})
    if len(days := part["date"].unique(maintain_order=True)[: DATES[-1]]) < DATES[0]:
        return []
    part = part.filter(pl.col("date").is_in(days.implode()))
    table = part.pivot("date", index=mode, values="units", aggregate_function="sum").fill_null(0)
    names, units = table[mode].to_list(), table.drop(mode).to_numpy()
    if len(whole := np.flatnonzero(_same(2 * units, units.sum(axis=0)))) == 1:
        rest = np.delete(np.arange(len(units)), whole)
        top = [names[whole[0]]] * _are_parts(units[rest], units[whole])
        names, units = [names[place] for place in rest], units[rest]
    else:
        top = []
    for order in (slice(None), slice(None, None, -1)):
        if places := _closing_sums(units[order]):
            return top + [names[order][place] for place in places]
    return top


def _closing_sums(units: np.ndarray) -> list[int]:
    """Return the rows of (members, dates) that each sum those before, if they cover every row."""
    places: list[int] = []
    leaves: list[int] = []
    running, covered = np.zeros(units.shape[1]), 0
    starts = {_rounded(running): 0}
    for place, row in enumerate(units):
        start = starts.get(_rounded(running - row), len(leaves))
        if start < len(leaves) and start <= covered:
            places.append(place)
            covered = len(leaves)
        else:
            leaves.append(place)
            running = running + row
            starts[_rounded(running)] = len(leaves)
    sound = covered == len(leaves) and 2 * len(places) <= len(units) and len(places) < len(leaves)
    return places if sound and _are_parts(units[leaves], units[places]) else []


def _rounded(sums: np.ndarray) -> Sequence[float]:
    return tuple(sums.round(4) + 0.0)


def _same(rows: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.isclose(rows, sums, rtol=1e-6).all(axis=1)


def _are_parts(parts: np.ndarray, sums: np.ndarray) -> bool:
    """A twin is no sum. Nor is one of made-up series that are all multiples of each other."""
    several = np.count_nonzero(parts, axis=0) > np.count_nonzero(sums, axis=0)
    return bool(several.mean() >= MOSTLY and np.linalg.matrix_rank(parts) > 1)

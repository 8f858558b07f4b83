"""Rows of a report that are not data: totals, repeated headers and closing remarks."""

import math
import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, field

import polars as pl

from dtrs_pipeline.readers.cells.total_labels import NAMES_A_TOTAL, TOTAL
from dtrs_pipeline.readers.cells.words import plain
from dtrs_pipeline.readers.files.grid import Cells
from dtrs_pipeline.readers.rejects import MOST_REJECTS
from dtrs_pipeline.readers.roles.wanted import Roles
from dtrs_pipeline.settings import DATE_PARTS

# What a database writes for the key that a row is summed over.
ROLLED_UP = r"(?i)^(?:all|alle|tous|toutes|todos|todas|tutti|null)\b"
_IS_TOTAL = re.compile(rf"\W*(?:{TOTAL})\W*", re.IGNORECASE)
_NAMES_A_TOTAL = re.compile(NAMES_A_TOTAL)
# What database shells draw around their rows, and print below them.
_RULE = re.compile(r"[\s+=_|:-]*[=_-]{3}[\s+=_|:-]*|```\w*")
_FOOTER = re.compile(
    r"(?i)\W*(?:[\d,.]+\s+(?:rows?|records?|zeilen?|lignes?|filas?|righe|linhas?|rijen)\b.*"
    r"|(?:completion )?time:.*|elapsed:.*|sql>.*)"
)
# What syndicated reports list beside their weeks.
_LONG_SPAN = re.compile(r"(?i)\b(?:latest|ytd|year to date|mat|calendar year|\d\d w(?:ee)?ks)\b")

Row = Sequence[str]
PASSED_OVER = "Rows of totals are passed over."


@dataclass
class NotData:
    """Follows a table: its first and last lines of data, and the `units` of earlier blocks."""

    header: list[str]
    roles: Roles
    first_line: int = 0
    last_line: int = 0
    units: float = 0.0
    sums: Counter[object] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def lines(
        self, cells: Cells, raw: pl.DataFrame, rows: pl.DataFrame, sound: pl.Series
    ) -> list[int]:
        """Among the rows with a fault, find those that were never meant as data."""
        texts = pl.exclude("line").cast(pl.String).str.strip_chars().fill_null("")
        suspects = cells.rows.filter(pl.col("line").is_in(raw["line"].filter(~sound).implode()))
        suspects = suspects.select(pl.exclude(str(len(self.header))))
        blank = suspects.select(pl.all_horizontal(texts == "")).to_series()
        skipped = suspects["line"].filter(blank).to_list()
        suspects = suspects.filter(~blank).head(MOST_REJECTS).with_columns(texts)

        places, columns = self.roles.places, list(map(int, suspects.columns[1:]))
        dated = [places[part] for part in ("date", *DATE_PARTS) if part in places]
        keys = [*(places[role] for role in ("store", "product") if role in places), *dated]
        modes = rows.filter(sound).select(pl.col(pl.String)) if len(suspects) else ()
        known = {name for column in modes for name in column.unique()}
        last, figures = self.last_line or math.inf, [places.get("units", -1), *self.roles.wide]
        rolled_up = _rolled_up(raw["line"], rows, sound, self.sums) if len(suspects) else set()
        for line, *row in suspects.iter_rows():
            by_place = dict(zip(columns, row, strict=True))
            own = [by_place[place] for place in keys]
            closing = line > last and not any(own) and self._is_sum(raw, rows, sound, line)
            text = " ".join(filter(None, row))
            figure = any(re.search(r"\d", by_place.get(n, "")) for n in figures)
            spans = any(names_a_total(by_place[n]) or _LONG_SPAN.search(by_place[n]) for n in dated)
            if closing or spans or line in rolled_up or is_total(row, own, known):
                self.notes.append(PASSED_OVER)
            elif _RULE.fullmatch(text):
                pass
            elif line == self.first_line < self.last_line and not re.search(r"\d", text):
                self.notes.append("The row below the header has no figure, and is passed over.")
            elif (line > last + 1 and is_remark(row, figure)) or (
                line > last and _FOOTER.fullmatch(text)
            ):
                self.notes.append("Remarks below the table are passed over.")
            elif not repeats_header(by_place, self.header):
                continue
            skipped.append(line)
        return skipped

    def _is_sum(self, raw: pl.DataFrame, rows: pl.DataFrame, sound: pl.Series, line: int) -> bool:
        if "units" not in rows.columns:
            return False
        own, others = (float(rows["units"].filter(at).sum()) for at in (raw["line"] == line, sound))
        return math.isclose(own, self.units + others, rel_tol=1e-6)


def _rolled_up(
    lines: pl.Series, rows: pl.DataFrame, sound: pl.Series, sums_seen: Counter[object]
) -> set[int]:
    """Find the lines that lack some keys, and hold the sum of all rows that share their others.

    A group may begin in the block before. So `sums_seen` counts such lines by the keys they lack,
    and after a few, all that lack the same are taken for sums.
    """
    if "units" not in rows.columns:
        return set()
    ids = [name for name in ("store", "product") if name in rows.columns]
    keys = [*ids, "date"]
    found: set[int] = set()
    every = (pl.col(n).str.contains(ROLLED_UP) & (pl.col(n).n_unique() > 1) for n in ids)
    rows = rows.select(*keys, "units", line=lines, sound=sound).with_columns(
        pl.when(~summed).then(name).alias(name) for name, summed in zip(ids, every, strict=True)
    )
    leaves, open_ = (
        rows.filter("sound").drop_nulls(),
        rows.filter(~sound, pl.col("units").abs() > 2),
    )
    for lacking, own in open_.group_by(pl.col(keys).is_null().name.suffix("_")):
        shared = [name for name, is_null in zip(keys, lacking, strict=True) if not is_null]
        sums = leaves.group_by(pl.lit(0).alias("all"), *shared).agg(pl.len(), sum=pl.sum("units"))
        met = own.with_columns(all=0).join(sums, on=["all", *shared])
        met = met.filter((pl.col("units") - pl.col("sum")).abs() < 1e-6 * pl.col("units").abs())
        if any(lacking) and 2 * len(met) >= len(own) and (met["len"] > 1).any():
            sums_seen[lacking] += len(met)
            found.update(met["line"])
        if sums_seen[lacking] > 1:
            found.update(own["line"])
    return found


def is_total_label(cell: str) -> bool:
    return bool(_IS_TOTAL.fullmatch(cell))


def names_a_total(cell: str) -> bool:
    return bool(_NAMES_A_TOTAL.search(cell))


def is_total(cells: Row, keys: Row, ids: Container[str]) -> bool:
    """Judge a row that cannot be read as data, by its `cells` and those among them that are `keys`.

    A toothpaste may be called Total too. But its row lacks one key at most, and the rest of its
    name is none of the table's `ids`.
    """
    if keys and all(re.fullmatch(ROLLED_UP, key) for key in keys):
        return True
    labels, empty = sum(map(is_total_label, keys)), sum(not key for key in keys)
    if not empty:
        return labels >= 2
    if labels or any(
        _NAMES_A_TOTAL.sub("", key).strip() in ids for key in keys if names_a_total(key)
    ):
        return True
    bare = empty == len(keys) and any(map(is_total_label, cells))
    return bare or (empty >= 2 and any(map(names_a_total, cells)))


def repeats_header(cells: dict[int, str], header: Row) -> bool:
    return all(plain(cell) == plain(header[place]) for place, cell in cells.items())


def is_remark(cells: Row, has_units: bool) -> bool:
    """Whether a row has words in its one filled cell, or is a label and a value without units."""
    filled = list(filter(None, cells))
    short = len(filled) == 1 or (len(filled) == 2 < len(cells) - 1 and not has_units)
    return short and bool(re.search(r"[^\W\d]{2}", " ".join(filled)))

"""IRI files that were saved again in another layout, brought back to fixed-width lines."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline.readers.files.formats import is_text, open_grid
from dtrs_pipeline.readers.files.grid import Cells, Grid
from dtrs_pipeline.readers.files.text import TextFile
from dtrs_pipeline.readers.rejects import NO_REJECTS
from dtrs_pipeline.readers.sources.iri.format import SALES_FIELDS
from dtrs_pipeline.settings import ReadingSettings
from dtrs_pipeline.workspace.files import stamp

# A line needs no revenue, and spreadsheets write it in many ways.
NEEDED = [name for name in SALES_FIELDS if name != "DOLLARS"]


def first_line(path: Path) -> str:
    """Return a text file's first line that is not blank, and nothing for any other file."""
    return _first_line(path, stamp(path))


@lru_cache(maxsize=8192)
def _first_line(path: Path, stamp: str) -> str:
    try:
        for chunk in TextFile(path).chunks(512) if is_text(path) else ():
            if lines := chunk.text.decode().strip().splitlines():
                return lines[0]
    except InputError:
        pass
    return ""


def names_in(line: str) -> set[str]:
    return set(re.findall(r"\w+", line.upper()))


def is_spaced(header: str) -> bool:
    return bool(re.match(r"\W*\w+ +\w+ ", header))


def open_columns(path: Path, names: Sequence[str]) -> tuple[Grid, dict[str, str]]:
    """Open a copy that is a table, and find the column of `Cells` that has each of `names`."""

    def fit(header: Sequence[str]) -> float:
        return len({cell.upper() for cell in header} & set(map(str.upper, names))) / len(names)

    grid = open_grid(path, ReadingSettings(), fit)
    header = [cell.upper() for cell in grid.header]
    if fit(header) < 1:
        raise InputError(f"{path}, line 1: expected a header with {' '.join(names)}.")
    return grid, {name: str(header.index(name.upper())) for name in names}


def fixed_width(path: Path) -> Iterator[Cells]:
    """Yield the sales of a copy, each with its `line` and its `text` as IRI delivers it."""
    if is_spaced(first_line(path)):
        yield from _respaced(path)
        return
    priced = "DOLLARS" in names_in(first_line(path))
    grid, places = open_columns(path, list(SALES_FIELDS) if priced else NEEDED)
    for cells in grid.blocks(list(map(int, places.values()))):
        fields = {name: pl.col(place).cast(pl.String) for name, place in places.items()}
        rows = cells.rows.select("line", text=_joined(fields))
        yield Cells(
            rows.filter(pl.col("text").str.strip_chars() != ""), cells.rejects, cut=cells.cut
        )


def _respaced(path: Path) -> Iterator[Cells]:
    """Read lines whose spaces were trimmed, added or squeezed, or that were put in quotes."""
    words, header = pl.col("text").str.extract_all(r"\S+"), True
    count, names = words.list.len(), list(SALES_FIELDS)
    # A line without a feature has one word fewer, so the last two are counted from the end.
    fields = {name: words.list.get(n, null_on_oob=True) for n, name in enumerate(names[:8])}
    fields |= {"D": words.list.get(-2, null_on_oob=True), "PR": words.list.last()}
    fields["F"] = pl.when(count == len(names)).then(words.list.get(-3, null_on_oob=True))
    priced = fields["DOLLARS"].str.contains(r"^-?\d*\.\d+$")
    whole = count.is_between(len(names) - 1, len(names)) & priced
    for chunk in TextFile(path).chunks():
        texts = pl.Series("text", chunk.text.decode().split("\n")).str.strip_chars('" \t,;')
        lines = texts.to_frame().with_row_index("line", chunk.first_line).filter(texts != "")
        if header and len(lines):
            lines, header = lines[1:], False
        text = pl.when(whole).then(_joined(fields)).otherwise("? " + pl.col("text"))
        cut = None if chunk.text.endswith(b"\n") else chunk.first_line + chunk.lines - 1
        yield Cells(lines.with_columns(text=text), NO_REJECTS, cut=cut)


def _joined(fields: dict[str, pl.Expr]) -> pl.Expr:
    """Pad each field to its width. One that is too wide makes the line too long to pass."""
    padded = []
    for name, (start, end) in SALES_FIELDS.items():
        text = fields.get(name, pl.lit("")).fill_null("").str.strip_chars()
        text = text.str.replace(r"\.0$", "").str.replace_all(r"[\r\n]", "?")
        if name == "DOLLARS":
            text = _dollars(text, end - start)
        padded.append(
            text.str.pad_end(end - start) if name == "F" else text.str.pad_start(end - start)
        )
    return pl.concat_str(padded, separator=" ")


def _dollars(text: pl.Expr, width: int) -> pl.Expr:
    """Write an amount plainly, or leave it out, so that it never costs its line."""
    bare = text.str.replace_all(r"[$\s]", "").str.replace(r",(\d\d?)$", ".${1}")
    plain = bare.str.replace_all(",", "").cast(pl.Float64, strict=False).round(2).cast(pl.String)
    return pl.when(plain.str.len_bytes() <= width).then(plain).otherwise(pl.lit(""))

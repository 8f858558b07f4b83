"""CSV and its kin. Polars splits regular chunks, and Python's csv module all others."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.workers import map_in_order
from dtrs_pipeline import limits
from dtrs_pipeline.readers.files.grid import (
    BLOCK_CELLS,
    SAMPLE_ROWS,
    Cells,
    Grid,
    refuse_many_columns,
)
from dtrs_pipeline.readers.files.header_rows import Fit, find_header
from dtrs_pipeline.readers.files.text import Chunk, TextFile
from dtrs_pipeline.readers.rejects import MOST_REJECTS, NO_REJECTS, rejected

SEPARATORS = ",;\t|"
HEAD_BYTES, SAMPLE_BYTES = 2**16, 2**19
# The line under a header in columns of fixed width, as database shells print them.
RULER = re.compile(r"^ *-{2,}(?: +-{2,})+ *$", re.MULTILINE)
BAD_QUOTE = (
    "have a quote that is not closed",
    'Close it, and double any quote within: "5"" disk".',
)
EXTRA_CELLS = (
    "have more cells than the header",
    "Put quotes around cells that hold the separator.",
)
STRAY_QUOTES = "Some quotes in columns that are not used do not pair up, and are taken as text."

# A record's first and last line, counted from 0, and its cells: None if its quotes do not pair up.
Record = tuple[int, int, list[str] | None]


class Delimited(Grid):
    def __init__(self, path: Path, encoding: str | None, fit: Fit) -> None:
        self.path, self.file = path, TextFile(path, encoding)
        self.notes, head = self.file.notes, self._head()
        ruler = RULER.search("\n".join(head.split("\n", 10)[:10]))
        self.starts = [found.start() for found in re.finditer("-+", ruler[0])] if ruler else []
        self.spaced = not ruler and _is_spaced(head)
        choices, head = [], self._with_tabs(head)
        for separator in "\t" if ruler or self.spaced else SEPARATORS:
            records = list(islice(_records(head, separator), limits.TITLE_LINES + 1))
            header = find_header([cells or [] for *_, cells in records], fit)
            choices.append((header.score, len(header.names), separator, header, records))
            # A whole line, taken for one cell, may name the only role that is required.
            if header.score >= 1 and len(header.names) > 1:
                break
        *_, self.separator, header, records = max(
            choices, key=lambda each: (each[1] > 1, *each[:2])
        )
        self.titles = header.titles
        own, *below = records[header.last :]
        self.header, self.last_header_line = header.names, own[1] + 1
        refuse_many_columns(path, len(self.header))
        # Some exports end every row but the header with a separator.
        first = next((cells for *_, cells in below if cells and any(cells)), [])
        self.width = len(self.header) + (len(first) == len(self.header) + 1 and not first[-1])
        self._sample: pl.DataFrame | None = None
        self.usual_decimal = "." if self.separator == "," else None

    def _head(self) -> str:
        head = b""
        for chunk in self.file.chunks(HEAD_BYTES):
            head += chunk.text
            if chunk.first_line + chunk.lines > limits.TITLE_LINES or len(head) > limits.LINE_BYTES:
                break
        if not head.strip():
            raise InputError(f"Cannot read {self.path}: it is empty. Restore or remove it.")
        return head.decode()

    def blocks(self, needed: Sequence[int], counts: Sequence[int] = ()) -> Iterator[Cells]:
        def split(chunk: Chunk) -> tuple[Chunk, Cells | None]:
            nonlocal counts
            typed = counts
            if (regular := self._regular(chunk, typed)) is None and typed:
                regular = self._regular(chunk, counts := ())
            return chunk, regular

        for chunk, regular in map_in_order(split, self._below_header(), threads=3):
            cut = self._cut_line(chunk)
            for cells in [regular] if regular else self._irregular(chunk, needed):
                yield replace(cells, cut=cut)

    def sample(self) -> pl.DataFrame:
        if self._sample is None:
            self._sample = pl.DataFrame(schema=self._schema)
            for chunk in islice(self._below_header(SAMPLE_BYTES), 1):
                *lines, rest = chunk.text.split(b"\n", SAMPLE_ROWS)
                if len(lines) == SAMPLE_ROWS:
                    chunk = replace(
                        chunk, text=chunk.text[: len(chunk.text) - len(rest)], lines=SAMPLE_ROWS
                    )
                regular = self._regular(chunk, ())
                cells = regular or next(self._irregular(chunk, None), Cells(self._sample))
                self._sample = cells.rows.select(self._sample.columns)
        return self._sample

    @property
    def _schema(self) -> dict[str, type[pl.DataType]]:
        return {"line": pl.UInt32, **{str(place): pl.String for place in range(len(self.header))}}

    def _with_tabs(self, text: str) -> str:
        """Cut lines of fixed width where the ruler does. One that runs across a cut is a remark."""
        if not self.starts:
            return re.sub(" +", "\t", re.sub("(?m)^ +| +$", "", text)) if self.spaced else text
        spans = list(pairwise([0, *self.starts[1:], None]))

        def cut(line: str) -> str:
            across = any(line[start - 1 : start].strip() for start in self.starts[1:])
            return line if across else "\t".join(line[start:end].strip() for start, end in spans)

        return "\n".join(cut(line) if line else line for line in text.split("\n"))

    def _below_header(self, size: int | None = None) -> Iterator[Chunk]:
        for chunk in self.file.chunks(size):
            if self.starts or self.spaced:
                chunk = replace(chunk, text=self._with_tabs(chunk.text.decode()).encode())
            if (titles := self.last_header_line + 1 - chunk.first_line) <= 0:
                yield chunk
            elif titles < chunk.lines:
                text = chunk.text.split(b"\n", titles)[-1]
                yield Chunk(text, chunk.first_line + titles, chunk.lines - titles, chunk.plain)

    def _cut_line(self, chunk: Chunk) -> int | None:
        """Return the number of the last line, if it has neither an end nor all of its cells."""
        last = chunk.text[chunk.text.rfind(b"\n") + 1 :].decode()
        if last.strip() and last.count(self.separator) < len(self.header) - 1 and '"' not in last:
            return chunk.first_line + chunk.lines - 1
        return None

    def _regular(self, chunk: Chunk, counts: Sequence[int]) -> Cells | None:
        """Split a chunk whose every line is one row of at most the header's cells, if it is one."""
        text, quoted = chunk.text, not chunk.plain and b'"' in chunk.text
        if chunk.lines * self.width > 2 * len(text) or (quoted and b' "' in text):
            return None
        schema = {str(n): pl.Int64 if n in counts else pl.String for n in range(self.width)}
        try:
            rows = pl.read_csv(
                text,
                has_header=False,
                separator=self.separator,
                schema=schema,
                truncate_ragged_lines=False,
            )
        except pl.exceptions.PolarsError:
            return None
        spare = rows.get_columns()[len(self.header) :]
        if len(rows) != chunk.lines or any(each.null_count() < len(rows) for each in spare):
            return None
        return Cells(rows.with_row_index("line", chunk.first_line), tidy=chunk.plain)

    def _irregular(self, chunk: Chunk, needed: Sequence[int] | None) -> Iterator[Cells]:
        """`needed` is None for a sample, which passes over lines with stray quotes."""
        count, schema = len(self.header), self._schema

        def as_written(line: str) -> list[str] | None:
            """A stray quote is just a character, where it stands in a column that is not read."""
            cells = [cell.strip() for cell in line.split(self.separator)]
            if needed is None or len(cells) != self.width or any('"' in cells[n] for n in needed):
                return None
            self.notes += [STRAY_QUOTES] * (STRAY_QUOTES not in self.notes)
            return cells

        records = _records(chunk.text.decode(), self.separator, as_written)
        while batch := list(islice(records, min(BLOCK_CELLS // count, MOST_REJECTS))):
            rows: list[list[object]] = []
            faults: dict[tuple[str, str], list[int]] = {BAD_QUOTE: [], EXTRA_CELLS: []}
            for first, _, cells in batch:
                if cells is None:
                    faults[BAD_QUOTE].append(first)
                elif (len(cells) > self.width and any(cells)) or any(cells[count:]):
                    faults[EXTRA_CELLS].append(first)
                elif any(cells):
                    filled = (cell or None for cell in cells[:count])
                    rows.append([chunk.first_line + first, *filled, *[None] * (count - len(cells))])
            rejects = [_rejects(chunk, places, *fault) for fault, places in faults.items()]
            yield Cells(pl.DataFrame(rows, schema, orient="row"), pl.concat(rejects))


def _is_spaced(head: str) -> bool:
    """Whether lines have no separator but spaces, and all the same number of words."""
    counts = {len(line.split()) for line in head.splitlines()[:50]} - {0}
    return len(counts) == 1 and min(counts) > 1 and not any(each in head for each in SEPARATORS)


def _rejects(chunk: Chunk, places: list[int], fault: str, fix: str) -> pl.DataFrame:
    if not places:
        return NO_REJECTS
    lines = chunk.text.split(b"\n")
    texts = [lines[place][:200].decode(errors="ignore") for place in places]
    numbers = [chunk.first_line + place for place in places]
    return rejected(pl.DataFrame({"line": numbers, "text": texts}), fault, fix)


def _records(
    text: str, separator: str, as_written: Callable[[str], list[str] | None] = lambda line: None
) -> Iterator[Record]:
    """Split `text` into trimmed cells. A line with a stray quote is a record by itself."""
    unpadded = re.sub(rf'" +(?=[{separator}]|$)', '"', text, flags=re.MULTILINE)
    lines, done = unpadded.split("\n"), 0
    while done < len(lines):
        start, rest = done, (lines[at] + "\n" for at in range(done, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                end = start + reader.line_num
                if end - done > 1 and _are_rows(lines[done:end], separator, len(cells)):
                    raise csv.Error
                first, done = done, end
                if cells:
                    yield first, done - 1, list(map(str.strip, cells))
        except csv.Error:
            yield done, done, as_written(lines[done])
            done += 1


def _are_rows(lines: list[str], separator: str, width: int) -> bool:
    """Whether lines that quotes join into one record are rows, with figures in the same places."""

    def figures(line: str) -> list[bool]:
        return [bool(re.fullmatch(r"[\W\d]*\d[\W\d]*", cell)) for cell in line.split(separator)]

    first, *others = map(figures, lines)
    places = [place for place, is_figure in enumerate(first[:width]) if is_figure]
    alike = (len(each) >= width and all(each[n] for n in places) for each in others)
    # Without figures, as in a table of labels, only the number of cells is left to go by.
    same = bool(places) or all(len(each) == len(first) for each in others)
    return len(first) >= width > 1 and same and any(alike)

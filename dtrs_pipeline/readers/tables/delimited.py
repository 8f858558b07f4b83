"""CSV and its kin. Polars splits regular chunks, and Python's csv module all others."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.rejects import MOST_REJECTS, NO_REJECTS, rejected
from dtrs_pipeline.readers.tables.ahead import ahead
from dtrs_pipeline.readers.tables.grid import (
    BLOCK_CELLS,
    Cells,
    Fit,
    Grid,
    header_row,
    refuse_many_columns,
)
from dtrs_pipeline.readers.tables.text import Chunk, TextFile

SEPARATORS = ",;\t|"
HEAD_BYTES = 2**16
BAD_QUOTE = (
    "have a quote that is not closed",
    'Close it, and double any quote within: "5"" disk".',
)
EXTRA_CELLS = (
    "have more cells than the header",
    "Put quotes around cells that hold the separator.",
)

# A record's first and last line, counted from 0, and its cells: None if its quotes do not pair up.
Record = tuple[int, int, list[str] | None]


class Delimited(Grid):
    def __init__(self, path: Path, encoding: str | None, fit: Fit) -> None:
        self.path, self.file = path, TextFile(path, encoding)
        self.notes, head = self.file.notes, self._head()
        choices = []
        for separator in SEPARATORS:
            records = list(islice(_records(head, separator), limits.TITLE_LINES + 1))
            score, place = header_row([cells or [] for *_, cells in records], fit)
            choices.append((score, len(records[place][2] or []), separator, records[place:]))
            if score >= 1:
                break
        *_, self.separator, (own, *below) = max(choices, key=lambda choice: choice[:2])
        self.header, self.last_header_line = own[2] or [], own[1] + 1
        refuse_many_columns(path, len(self.header))
        # Some exports end every row but the header with a separator.
        first = next((cells for *_, cells in below if cells and any(cells)), [])
        self.width = len(self.header) + (len(first) == len(self.header) + 1 and not first[-1])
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
        def split(chunk: Chunk) -> Cells | None:
            nonlocal counts
            typed = counts
            if (regular := self._regular(chunk, typed)) is None and typed:
                return self._regular(chunk, counts := ())
            return regular

        for chunk, regular in ahead(split, self._below_header()):
            cut = self._cut_line(chunk)
            for cells in [regular] if regular else self._irregular(chunk):
                yield replace(cells, cut=cut)

    def _below_header(self) -> Iterator[Chunk]:
        for chunk in self.file.chunks():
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

    def _irregular(self, chunk: Chunk) -> Iterator[Cells]:
        records, count = _records(chunk.text.decode(), self.separator), len(self.header)
        schema = {"line": pl.UInt32} | {str(place): pl.String for place in range(count)}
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


def _rejects(chunk: Chunk, places: list[int], fault: str, fix: str) -> pl.DataFrame:
    if not places:
        return NO_REJECTS
    lines = chunk.text.split(b"\n")
    texts = [lines[place][:200].decode(errors="ignore") for place in places]
    numbers = [chunk.first_line + place for place in places]
    return rejected(pl.DataFrame({"line": numbers, "text": texts}), fault, fix)


def _records(text: str, separator: str) -> Iterator[Record]:
    """Split `text` into trimmed cells. After a bad quote, go on from the next line."""
    unpadded = re.sub(rf'" +(?=[{separator}]|$)', '"', text, flags=re.MULTILINE)
    lines, done = unpadded.split("\n"), 0
    while done < len(lines):
        start, rest = done, (lines[at] + "\n" for at in range(done, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                first, done = done, start + reader.line_num
                if cells:
                    yield first, done - 1, list(map(str.strip, cells))
        except csv.Error:
            yield done, done, None
            done += 1

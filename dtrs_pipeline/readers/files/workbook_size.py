"""A workbook is measured before it is loaded, since a sheet is held whole, to its farthest cell.

One that is too large may still have a small sheet to read. The reader then gets a copy with less
in it, so it never sees a part that was not measured.
"""

import posixpath
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo, is_zipfile

from dtrs_model import InputError
from dtrs_pipeline import limits
from dtrs_pipeline.readers.files.archives import WORKBOOK_PARTS, ZipPath
from dtrs_pipeline.readers.files.grid import refuse_many_columns
from dtrs_pipeline.readers.files.text import content_of

SHEET_LIST, RELATIONSHIPS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
# What is needed to read any sheet of an xlsx file.
SHARED_PARTS = (SHEET_LIST, RELATIONSHIPS, "_rels/.rels", "xl/sharedstrings.xml", "xl/styles.xml")
# The most XML that is parsed here: of one part, and of all sheets together.
PART_BYTES, ALL_SHEETS_BYTES = 2**20, 2**25
ADVICE = "Save the sheet as CSV."
# A cell with a value, and its column and row. Those far to the right, or far down, are looked for.
_FAR_CELL = re.compile(rb' r="([A-Z]{2,3})\d+"[^>/]*>')
_CELL = re.compile(rb' r="[A-Z]+(\d+)"[^>/]*>')


class TooLargeError(InputError):
    """A workbook has more bytes or cells than the limit."""


def with_sheets(path: Path, only: Sequence[str] | None) -> bytes:
    """Return the workbook with `only` those sheets, or else as it is."""
    if not is_zipfile(source := _source(path)):
        return content_of(path)
    with ZipFile(source) as archive:
        if only is not None:
            parts = _sheet_parts(archive)
            return _copy(path, archive, [parts[name] for name in only], {})
        _refuse_many_bytes(path, archive.infolist())
        if not any(name.startswith(WORKBOOK_PARTS) for name in archive.namelist()):
            raise InputError(f"{path} is a zip archive, not a workbook. Unpack it first.")
    return content_of(path)


def with_first_rows(path: Path) -> bytes:
    """Return the workbook with each sheet cut to the rows that may hold its header."""
    with ZipFile(_source(path)) as archive:
        # Other formats than xlsx cannot be cut.
        if SHEET_LIST not in archive.namelist():
            return with_sheets(path, None)
        parts = list(dict.fromkeys(_sheet_parts(archive).values()))
        most = min(PART_BYTES, ALL_SHEETS_BYTES // max(len(parts), 1))
        cut = {part: rows for part in parts if (rows := _first_rows(archive, part, most))}
        # A sheet whose first rows were not found may be the one to read, so it counts in full.
        return _copy(path, archive, [part for part in parts if part not in cut], cut)


def refuse_many_cells(path: Path, content: bytes) -> None:
    if not is_zipfile(BytesIO(content)):
        return
    cells = 0
    with ZipFile(BytesIO(content)) as archive:
        for part in archive.infolist():
            # Reading to the end also proves the stated size, by the checksum.
            with archive.open(part) as file:
                rows, columns, xml = 0, 26, b""
                while more := file.read(2**23):
                    xml = xml[-200:] + more
                    columns = max([columns, *map(_column_number, set(_FAR_CELL.findall(xml)))])
                    end = xml.rfind(b"v>")
                    rows = max([rows, *map(int, _CELL.findall(xml[max(end - 2**16, 0) :]))])
            refuse_many_columns(path, columns)
            cells += rows * columns
    if cells > limits.WORKBOOK_CELLS:
        raise TooLargeError(
            f"{path} spans {cells:,} cells, and the limit is {limits.WORKBOOK_CELLS:,}. Clear any "
            f"stray cells far from the table. {ADVICE}"
        )


def _refuse_many_bytes(path: Path, parts: Iterable[ZipInfo]) -> None:
    if (size := sum(part.file_size for part in parts)) > limits.WORKBOOK_BYTES:
        raise TooLargeError(
            f"{path} unpacks to {size:,} bytes, and the limit is {limits.WORKBOOK_BYTES:,}. "
            f"{ADVICE}"
        )


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _source(path: Path) -> Path | BytesIO:
    """A zip archive is read out of order, which is slow for a file inside another."""
    return BytesIO(content_of(path)) if isinstance(path, ZipPath) else path


def _sheet_parts(archive: ZipFile) -> dict[str, ZipInfo]:
    """Map the name of each sheet to its part of the archive."""

    def parsed(name: str) -> ElementTree.Element:
        with archive.open(name) as file:
            return ElementTree.fromstring(file.read(PART_BYTES))

    targets = {each.attrib["Id"]: each.attrib["Target"] for each in parsed(RELATIONSHIPS)}
    parts = {}
    for sheet in parsed(SHEET_LIST).iterfind("{*}sheets/{*}sheet"):
        (link,) = (value for key, value in sheet.items() if key.endswith("}id"))
        # A target is relative to xl/, or else absolute.
        name = posixpath.join("/xl", targets[link]).removeprefix("/")
        parts[sheet.attrib["name"]] = archive.getinfo(name)
    return parts


def _first_rows(archive: ZipFile, part: ZipInfo, most: int) -> bytes | None:
    """Return a sheet of the first rows of `part`, if any are within its first `most` bytes."""
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser()
    with archive.open(part) as file:
        parser.feed(file.read(most))
    closed: list[Any] = [event[-1] for event in parser.read_events()]
    rows = [element for element in closed if element.tag.endswith("}row")][: limits.TITLE_LINES]
    # Empty rows are not stored, so the next may be far down.
    rows = [row for row in rows if int(row.get("r", 0)) <= limits.TITLE_LINES]
    sheet = ElementTree.Element("worksheet")
    ElementTree.SubElement(sheet, "sheetData").extend(rows)
    return ElementTree.tostring(sheet) if rows else None


def _copy(
    path: Path, archive: ZipFile, whole: list[ZipInfo], cut: Mapping[ZipInfo, bytes]
) -> bytes:
    """Pack the shared parts, the `whole` sheets and the `cut` ones into a new workbook."""
    shared = [part for part in archive.infolist() if part.filename.lower() in SHARED_PARTS]
    _refuse_many_bytes(path, [*shared, *whole])
    packed = BytesIO()
    with ZipFile(packed, "w", ZIP_DEFLATED, compresslevel=1) as copy:
        for part in (*shared, *whole):
            with archive.open(part) as source, copy.open(part.filename, "w") as target:
                shutil.copyfileobj(source, target)
        for part, content in cut.items():
            copy.writestr(part.filename, content)
    return packed.getvalue()

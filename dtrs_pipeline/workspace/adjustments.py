"""The store of adjustments, as they were typed. Every kind of run reads it.

Each change is a new file under `given/`, and none is ever rewritten, so no line can be lost.
"""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from pydantic import BaseModel, Field

from dtrs_pipeline.workspace.files import Versioned, write_atomically
from dtrs_pipeline.workspace.folder import GIVEN, Workspace

FORMAT = 1


class TypedLine(BaseModel, frozen=True):
    """One adjustment. A date is YYYY-MM-DD, or YYYY-MM for a month."""

    action: str | None = None
    store: str | None = None
    product: str | None = None
    market: str | None = None
    category: str | None = None
    first: str | None = None
    last: str | None = None
    value: str | None = None
    note: str | None = None
    per: str | None = None

    def without(self, *names: str) -> "TypedLine":
        """Return the line with these fields empty."""
        return self.model_copy(update=dict.fromkeys(names))


TypedLines = tuple[TypedLine, ...]


class Revision(Versioned, frozen=True):
    """The adjustments in force at one time. Those of the file apply first.

    Attributes:
        file: The user's own file of adjustments, if there is one.
        file_numbers: The line of that file on which each of `from_file` stands.
        from_sheet: The lines that were typed into a workbook.
        sheets: By the id of each workbook that was edited, its lines when they were last read.
    """

    format: int = FORMAT
    number: int = 0
    file: Path | None = None
    file_numbers: tuple[int, ...] = ()
    from_file: TypedLines = ()
    from_sheet: TypedLines = ()
    sheets: dict[str, TypedLines] = Field(default_factory=dict)

    @property
    def lines(self) -> TypedLines:
        return (*self.from_file, *self.from_sheet)

    @property
    def line_numbers(self) -> list[int]:
        """The file's own, and then the rows of the sheet that follow them."""
        last = max(self.file_numbers, default=1)
        return [*self.file_numbers, *range(last + 1, last + 1 + len(self.from_sheet))]

    @property
    def sources(self) -> str:
        """Say where the lines can be corrected."""
        places = []
        if self.from_sheet:
            places.append("The workbook's Adjustments sheet")
        if self.from_file:
            places.append(str(self.file))
        return " or ".join(places)


def read_revision(workspace: Workspace, number: int | None = None) -> Revision:
    """Return the latest revision, or that of a `number`. Before the first there are no lines."""
    if number is None:
        paths = (workspace / GIVEN).glob("adjustments_*.json")
        numbers = (path.stem.removeprefix("adjustments_") for path in paths)
        number = max(map(int, filter(str.isdecimal, numbers)), default=0)
    path = _path(workspace, number)
    if not path.exists():
        return Revision()
    return Revision.read(path, "Restore it, or delete it to go back to the adjustments before it.")


def add_revision(workspace: Workspace, revision: Revision) -> None:
    """Store `revision` as the next one, unless it says what the latest does."""
    latest = read_revision(workspace)
    if revision.model_copy(update={"number": latest.number}) != latest:
        revision = revision.model_copy(update={"number": latest.number + 1})
        text = revision.model_dump_json(indent=1, exclude_none=True)
        write_atomically(_path(workspace, revision.number), text, durable=True)


def difference(lines: Iterable[TypedLine], others: Iterable[TypedLine]) -> TypedLines:
    """Return `lines` in their order, without one for each equal line among `others`."""
    to_remove = Counter(others)
    kept = []
    for line in lines:
        if to_remove[line] > 0:
            to_remove[line] -= 1
        else:
            kept.append(line)
    return tuple(kept)


def _path(workspace: Workspace, number: int) -> Path:
    return workspace / GIVEN / f"adjustments_{number:04}.json"

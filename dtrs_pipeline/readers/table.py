"""CSV, TSV and Parquet tables. Sales, plans and lookups are all read here."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.calendar import iso_dates
from dtrs_model.panel.layout import NO_PROMOTION, REQUIRED, Layout
from dtrs_model.panel.tally import from_frame, tally
from dtrs_model.tables import as_text
from dtrs_pipeline.readers.rejects import CUT_OFF, NO_REJECTS, refuse, rejected
from dtrs_pipeline.readers.source import Block, Source
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.files import digest, file_digest

SEPARATORS = {".csv": ",", ".tsv": "\t"}
SUFFIXES = (*SEPARATORS, ".parquet")
NUMBERS = ("units", "exposure")
BLOCK_ROWS = 2_000_000


@dataclass(frozen=True)
class SalesTable(Source):
    settings: Settings

    def blocks(self) -> Iterator[Block]:
        for lines, read, rejects in read_blocks(self.path, self.settings, list(self.columns())):
            if lines.is_empty():
                yield Block(None, None, read, rejects)
                continue
            layout = Layout.of(lines.columns, self.settings.context_modes)
            promotion = "promotion" if "promotion" in layout.modes else pl.lit(NO_PROMOTION)
            hashed = lines.with_columns(content=lines.select(*layout.ids, "units").hash_rows())
            totals = hashed.group_by("date", promotion=promotion, maintain_order=True).agg(
                lines=pl.len().cast(pl.Int64),
                units=pl.sum("units"),
                content=(pl.col("content") // 2**32).cast(pl.Int64).sum(),
            )
            yield Block(tally(from_frame(lines), layout), totals, read, rejects)

    def columns(self) -> dict[str, str]:
        with _explained(self.path):
            headers = _scan(self.path)[0].collect_schema().names()
        required = [*REQUIRED, *self.settings.context]
        return _match_columns(self.path, headers, self.settings, required, self.settings.roles)

    def dates(self) -> pl.Series:
        dates = []
        for lines, read, rejects in read_blocks(self.path, self.settings, ["date"]):
            # A few bad dates are for the run to list. Many mean another way of writing them.
            if 2 * len(rejects) > read:
                refuse(self.path, rejects)
            dates.append(lines["date"].unique())
        return pl.concat(dates).unique()

    def fingerprint(self) -> str:
        return digest(file_digest(self.path), self.settings.columns, self.settings.context)


def read_table(
    path: Path, settings: Settings, required: Sequence[str], optional: Sequence[str] = ()
) -> pl.DataFrame:
    """Read a table of which every line must be readable."""
    blocks = []
    for lines, _, rejects in read_blocks(path, settings, required, optional):
        refuse(path, rejects)
        blocks.append(lines)
    return pl.concat(blocks)


def read_blocks(
    path: Path, settings: Settings, required: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[tuple[pl.DataFrame, int, pl.DataFrame]]:
    """Yield typed rows under the standard names, the count of lines read, and the rejects."""
    with _explained(path):
        table, first_line = _scan(path)
        headers = table.collect_schema().names()
        names = _match_columns(path, headers, settings, required, optional)
        # Blank lines are told by all their cells, not only by the ones that we read.
        filled = pl.any_horizontal(pl.all().is_not_null())
        table = table.select(filled_=filled, **names).with_row_index("line", first_line)
        empty, cut = True, _cut_line(path, table, len(headers))
        for block in table.filter("filled_").collect_batches(chunk_size=BLOCK_ROWS):
            if not block.is_empty():
                empty = False
                lines, rejects = _sorted_out(path, block, list(names), settings, cut)
                yield lines, len(block), rejects
    if empty:
        raise InputError(f"{path} has a header but no rows.")


def _cut_line(path: Path, table: pl.LazyFrame, cells: int) -> int | None:
    """Return the number of the last line, if it has neither an end nor all of its cells."""
    if (separator := SEPARATORS.get(path.suffix.lower())) is None:
        return None
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16, 0))
        last = file.read().rpartition(b"\n")[2].decode("latin-1").strip()
    if last and len(next(csv.reader(last.splitlines(), delimiter=separator))) < cells:
        return table.select(pl.max("line")).collect().item()
    return None


def _sorted_out(
    path: Path, block: pl.DataFrame, roles: list[str], settings: Settings, cut: int | None
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the typed rows, in which only labels may be empty, and the rejects."""
    lines = pl.DataFrame([_typed(path, block, role) for role in roles])
    faults = [(block["line"] == (cut or 0), roles[0], CUT_OFF, "Copy the file again.")] + [
        (lines[role].is_null(), role, *_fault(role))
        for role in roles
        if role not in settings.modes.values()
    ]
    sound, rejects = pl.repeat(True, len(lines), eager=True), [NO_REJECTS]
    for faulty, role, fault, fix in faults:
        if faulty.any():
            cells = (
                f"{name}=" + pl.col(name).cast(pl.String).fill_null("").str.slice(0, 80)
                for name in dict.fromkeys([role, *roles])
            )
            found = block.filter(faulty & sound).select(
                "line", text=pl.concat_str(cells, separator=", ")
            )
            rejects.append(rejected(found, fault, fix))
            sound &= ~faulty
    return lines if sound.all() else lines.filter(sound), pl.concat(rejects)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, OSError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"Cannot read {path}: {cause}. Save it as Parquet, or as comma-separated UTF-8 with "
            "one header line."
        ) from error


def _scan(path: Path) -> tuple[pl.LazyFrame, int]:
    """Return the table, and the number of its first line of data."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    if suffix == ".parquet":
        return pl.scan_parquet(path, glob=False), 1
    if suffix not in SEPARATORS:
        raise InputError(f"Cannot read {path}. Tables end in {', '.join(SUFFIXES)}.")
    # Every cell is read as text, so that the id 007 never passes through the number 7.
    return pl.scan_csv(path, separator=SEPARATORS[suffix], infer_schema=False, glob=False), 2


def _match_columns(
    path: Path,
    headers: list[str],
    settings: Settings,
    required: Sequence[str],
    optional: Sequence[str],
) -> dict[str, str]:
    """Return the header that plays each role."""
    plain = {_plain(header): header for header in reversed(headers)}
    names = {}
    for role in dict.fromkeys([*required, *optional]):
        wanted = settings.columns.get(role, role)
        if header := (wanted if wanted in headers else plain.get(_plain(wanted))):
            names[role] = header
    if missing := [role for role in required if role not in names]:
        listed = ", ".join(settings.columns.get(role, role) for role in missing)
        raise InputError(
            f"{path} lacks the column(s) {listed}. It has {', '.join(headers[:30])}.\n"
            f'Rename them, or name yours in a --config file: [columns] {missing[0]} = "...".'
        )
    return names


def _plain(header: str) -> str:
    """Drop case, spaces and punctuation, so that `Promotion Group` is `promotion_group`."""
    return "".join(filter(str.isalnum, header.casefold()))


def _typed(path: Path, block: pl.DataFrame, role: str) -> pl.Series:
    cells = block[role]
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        raise InputError(f"{path}: the {role} column holds {cells.dtype}. Give one value per cell.")
    if cells.dtype.is_numeric() and role in NUMBERS:
        values = cells.cast(pl.Float64)
    elif isinstance(cells.dtype, pl.Date | pl.Datetime) and role == "date":
        values = cells.dt.date()
    else:
        values = as_text(cells).str.strip_chars().replace("", None)

    if role in NUMBERS:
        numbers = values.cast(pl.Float64, strict=False)
        return numbers.set(~numbers.is_finite().fill_null(True), None)
    if role == "date" and values.dtype == pl.String:
        return values.to_frame().select(iso_dates(pl.col(role), values.unique()))[role]
    return values


def _fault(role: str) -> tuple[str, str]:
    if role in NUMBERS:
        return f"have no number for {role}", "Write it as 1234.5. An empty cell is not zero."
    if role == "date":
        return "have no readable date", "Write dates as 2024-01-31."
    if role == "promotion":
        return "have no promotion", "Give all lines without a promotion one name, such as none."
    return f"have no {role}", "Fill it in, or remove the line."

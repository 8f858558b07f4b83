"""CSV, TSV and Parquet tables. Sales, plans and lookups are all read here."""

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
from dtrs_pipeline.readers.source import Block, Source, refuse_lines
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
        for lines in read_blocks(self.path, self.settings, list(self.columns())):
            layout = Layout.of(lines.columns, self.settings.context_modes)
            promotion = "promotion" if "promotion" in layout.modes else pl.lit(NO_PROMOTION)
            totals = lines.group_by("date", promotion=promotion, maintain_order=True).agg(
                lines=pl.len().cast(pl.Int64), units=pl.sum("units")
            )
            yield Block(tally(from_frame(lines), layout), totals)

    def columns(self) -> dict[str, str]:
        with _explained(self.path):
            headers = _scan(self.path)[0].collect_schema().names()
        required = [*REQUIRED, *self.settings.context]
        return _match_columns(self.path, headers, self.settings, required, self.settings.roles)

    def dates(self) -> pl.Series:
        blocks = read_blocks(self.path, self.settings, ["date"])
        return pl.concat([block["date"].unique() for block in blocks]).unique()

    def fingerprint(self) -> str:
        return digest(file_digest(self.path), self.settings.columns, self.settings.context)


def read_table(
    path: Path, settings: Settings, required: Sequence[str], optional: Sequence[str] = ()
) -> pl.DataFrame:
    return pl.concat(read_blocks(path, settings, required, optional))


def read_blocks(
    path: Path, settings: Settings, required: Sequence[str], optional: Sequence[str] = ()
) -> Iterator[pl.DataFrame]:
    """Yield typed rows under the standard names. Only labels may be empty."""
    with _explained(path):
        table, first_line = _scan(path)
        headers = table.collect_schema().names()
        names = _match_columns(path, headers, settings, required, optional)
        # Blank lines are told by all their cells, not only by the ones that we read.
        filled = pl.any_horizontal(pl.all().is_not_null())
        table = table.select(filled_=filled, **names).with_row_index("line", first_line)
        empty = True
        for block in table.filter("filled_").collect_batches(chunk_size=BLOCK_ROWS):
            if not block.is_empty():
                empty = False
                yield pl.DataFrame([_typed(path, block, role, settings) for role in names])
    if empty:
        raise InputError(f"{path} has a header but no rows.")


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


def _typed(path: Path, block: pl.DataFrame, role: str, settings: Settings) -> pl.Series:
    cells = block[role]
    if cells.dtype.is_nested() or cells.dtype == pl.Binary:
        raise InputError(f"{path}: the {role} column holds {cells.dtype}. Give one value per cell.")
    if cells.dtype.is_numeric() and role in NUMBERS:
        values = cells.cast(pl.Float64)
    elif isinstance(cells.dtype, pl.Date | pl.Datetime) and role == "date":
        values = cells.dt.date()
    else:
        values = as_text(cells).str.strip_chars().replace("", None)

    fault, fix = f"have no {role}", "Fill it in, or remove the line."
    if role in NUMBERS:
        numbers = values.cast(pl.Float64, strict=False)
        values = numbers.set(~numbers.is_finite().fill_null(True), None)
        fault, fix = f"have no number for {role}", "Write it as 1234.5. An empty cell is not zero."
    elif role == "date":
        if values.dtype == pl.String:
            values = values.to_frame().select(iso_dates(pl.col(role), values.unique()))[role]
        fault, fix = "have no readable date", "Write dates as 2024-01-31."
    elif role == "promotion":
        fix = "Give all lines without a promotion one name, such as none."
    if role not in settings.modes.values():
        refuse_lines(path, block.select("line", role).filter(values.is_null()), fault, fix)
    return values

"""From the path that a user gives to the files of sales in it."""

from collections.abc import Iterator
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.readers.iri.sales import IriFile
from dtrs_pipeline.readers.source import UNFINISHED, Source
from dtrs_pipeline.readers.tables.formats import SUFFIXES, suffix_of
from dtrs_pipeline.readers.tables.sales import SalesTable
from dtrs_pipeline.settings import IriSettings, Settings
from dtrs_pipeline.workspace.folder import MARKER


def find_sources(settings: Settings) -> list[Source]:
    """Return the IRI sales files under `input.data` or, if there are none, its tables."""
    data = settings.input.data
    if data is None:
        raise InputError("No data is set. Use `dtrs run DATA`, or set input.data in dtrs.toml.")
    if not data.exists():
        raise InputError(f"There is no file or folder {data}.")
    paths = list(_files(data)) if data.is_dir() else [data]
    if extracts := [file for path in paths if (file := IriFile.recognised(path))]:
        return list(_chosen(extracts, settings.iri))
    if data.is_dir():
        others = side_files(settings)
        paths = [p for p in paths if _is_table(p, settings) and p.resolve() not in others]
    if not paths:
        raise InputError(
            f"{data} holds no sales: neither IRI files, named like beer_drug_1114_1165, nor "
            f"tables ending in {', '.join(SUFFIXES)}."
        )
    return [SalesTable(path, settings, tuple(paths)) for path in paths]


def _is_table(path: Path, settings: Settings) -> bool:
    """A .txt file may be an export, or a note beside the exports."""
    if suffix_of(path) not in (".txt", ".dat", ""):
        return suffix_of(path) in SUFFIXES
    return SalesTable(path, settings).looks_like_sales()


def source_name(path: Path, settings: Settings) -> str:
    """Name a file relative to the data folder."""
    data = settings.input.data
    return path.relative_to(data if data and data.is_dir() else path.parent).as_posix()


def side_files(settings: Settings) -> list[Path]:
    """Return the inputs that are not sales: the plan and the lookups."""
    return list(filter(None, [settings.input.plan, *settings.lookups.values()]))


def unfinished_copies(settings: Settings) -> list[Path]:
    data = settings.input.data
    paths = _files(data) if data and data.is_dir() else ()
    return [path for path in paths if path.suffix.lower() in UNFINISHED]


def _files(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Walk in name order, through links, past hidden files, lock files and workspaces."""
    above |= {folder.resolve()}
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$")):
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and path.resolve() not in above and not (path / MARKER).exists():
            yield from _files(path, above)


def _chosen(extracts: list[IriFile], choice: IriSettings) -> list[IriFile]:
    present = sorted({file.category for file in extracts})
    wanted = {category.lower() for category in choice.categories} or set(present)
    if absent := sorted(wanted - set(present)):
        raise InputError(f"iri.categories names {absent}, but the data has only {present}.")
    chosen = [f for f in extracts if f.category in wanted and f.outlet in (*choice.outlets, None)]
    if len(set(choice.outlets)) == 1 and (unknown := [f for f in chosen if f.outlet is None]):
        raise InputError(f"For iri.outlets, put drug or groc in the name of {unknown[0].path}.")
    if not chosen:
        raise InputError(f"The data has no files for iri.outlets = {choice.outlets}.")
    return chosen

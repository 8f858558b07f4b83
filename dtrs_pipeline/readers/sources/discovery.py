"""From the path that a user gives to the files of sales in it, and the reason for each other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from dtrs_model import InputError
from dtrs_pipeline.addresses import is_sqlite
from dtrs_pipeline.readers.files.archives import ZipPath, is_archive, on_disk, size_of
from dtrs_pipeline.readers.files.formats import SUFFIXES, suffix_of
from dtrs_pipeline.readers.sources.iri.sales import IriFile
from dtrs_pipeline.readers.sources.sales_table import SalesTable
from dtrs_pipeline.readers.sources.source import UNFINISHED, Source
from dtrs_pipeline.settings import IriSettings, Settings
from dtrs_pipeline.workspace.files import file_digest
from dtrs_pipeline.workspace.folder import MARKER
from dtrs_pipeline.workspace.ownership import own_files_around

MOST_NAMES = 20
NOT_CHOSEN = "left out by [iri]"


@dataclass(frozen=True)
class Found:
    """The `sources` of sales, and for each other file under the input, why it is `unread`."""

    sources: list[Source]
    unread: dict[str, str]

    def notices(self) -> list[str]:
        by_reason: dict[str, list[str]] = {}
        for name, reason in self.unread.items():
            by_reason.setdefault(reason, []).append(name)
        return [
            f"Not read ({reason}): {', '.join(names[:MOST_NAMES])}"
            + f" and {len(names) - MOST_NAMES:,} more" * (len(names) > MOST_NAMES)
            + "."
            for reason, names in by_reason.items()
        ]


def find_sources(settings: Settings) -> list[Source]:
    return find_files(settings).sources


def find_files(settings: Settings) -> Found:
    """Take the IRI sales files under `input.data` or, if there are none, its tables."""
    data = settings.input.data
    if data is None:
        raise InputError("No data is set. Use `dtrs run DATA`, or set input.data in dtrs.toml.")
    if not data.exists():
        raise InputError(f"There is no file or folder {data}.")
    if is_sqlite(data):
        raise InputError(f"{data} is a database. Give --table NAME or --query SQL.")
    several = data.is_dir() or is_archive(data)
    reasons = dict(_entries(data)) if several else {data: None}
    for path in {*side_files(settings), settings.input.adjustments} if several else ():
        reasons = {each: why for each, why in reasons.items() if each.resolve() != path}
    reasons |= dict.fromkeys(_also_unpacked(list(reasons)), "also there unpacked")
    paths = [path for path, reason in reasons.items() if reason is None]

    sources: list[Source]
    if extracts := [file for path in paths if (file := IriFile.recognised(path))]:
        sources = list(_chosen(extracts, settings.iri))
        reasons |= dict.fromkeys(paths, "no IRI sales, in a folder that has them")
        reasons |= {path: NOT_CHOSEN for file in extracts for path in _files_present(file)}
        reasons |= {path: None for file in sources for path in file.files()}
    else:
        reasons |= {path: _why_no_table(path, settings) for path in paths if several}
        tables = tuple(path for path, reason in reasons.items() if reason is None)
        sources = [SalesTable(path, settings, tables) for path in tables]
    found = Found(sources, {source_name(p, settings): why for p, why in reasons.items() if why})
    if not sources:
        problem = (
            f"{data} holds no sales: neither IRI files, named like beer_drug_1114_1165, nor "
            f"tables ending in {', '.join(SUFFIXES)}."
        )
        raise InputError("\n".join([problem, *found.notices()]))
    return found


def _files_present(file: IriFile) -> tuple[Path, ...]:
    """An extract that is left out needs no list of stores."""
    try:
        return file.files()
    except InputError:
        return (file.path,)


def _also_unpacked(paths: list[Path]) -> Iterator[Path]:
    """Yield the files in archives that stand outside them too, as after a download."""
    packed = [path for path in paths if isinstance(path, ZipPath)]
    loose: dict[str, list[Path]] = {}
    for path in (each for each in paths if packed and on_disk(each) is each and each.is_file()):
        loose.setdefault(path.name, []).append(path)
    for path in filter(ZipPath.is_file, packed):
        twins = [each for each in loose.get(path.name, ()) if size_of(each) == size_of(path)]
        if any(file_digest(each) == file_digest(path) for each in twins):
            yield path


def _why_no_table(path: Path, settings: Settings) -> str | None:
    suffix = suffix_of(path)
    if suffix in UNFINISHED:
        return "still being copied"
    if suffix == ".zip":
        return "an archive within an archive"
    # A .txt file may be an export, or a note beside the exports.
    if suffix in (".txt", ".dat", ""):
        return None if SalesTable(path, settings).looks_like_sales() else "no header of sales"
    return None if suffix in SUFFIXES else "not csv, tsv, parquet, xlsx or xls"


def source_name(path: Path, settings: Settings) -> str:
    """Name a file relative to the data folder or archive."""
    data = settings.input.data
    inside = data is not None and data != path and path.is_relative_to(data)
    return path.relative_to(data).as_posix() if data and inside else path.name


def side_files(settings: Settings) -> list[Path]:
    """Return the inputs that are not sales: the plan and the lookups."""
    return list(filter(None, [settings.input.any_plan, *settings.lookups.values()]))


def unfinished_copies(settings: Settings) -> list[Path]:
    data = settings.input.data
    paths = dict(_entries(data)) if data and data.is_dir() else {}
    return [path for path in paths if path.suffix.lower() in UNFINISHED]


def _entries(data: Path) -> Iterator[tuple[Path, str | None]]:
    if data.is_dir():
        return _walk(data, own_files_around(data), frozenset())
    return _walk(ZipPath(data), lambda path: False, frozenset())


def _walk(
    folder: Path, is_own: Callable[[Path], bool], above: frozenset[Path]
) -> Iterator[tuple[Path, str | None]]:
    """Yield files in name order, through links and archives, each with any reason to pass it."""
    above |= {folder.resolve()}
    for path in sorted(folder.iterdir()):
        if is_own(path):
            continue
        if path.name.startswith((".", "~$", "__MACOSX")):
            yield path, "hidden"
        elif path.suffix.lower() == ".zip" and is_archive(path):
            try:
                yield from list(_walk(ZipPath(path), is_own, above))
            except InputError:
                yield path, "a damaged archive"
        elif path.is_file():
            yield path, None
        elif not path.is_dir():
            yield path, "a broken link, or no regular file"
        elif (path / MARKER).exists():
            yield path, "a workspace"
        elif path.resolve() not in above:
            yield from _walk(path, is_own, above)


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

"""Which code is installed. The version alone would miss an edit, or a pull between releases."""

from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from pathlib import Path

import xxhash

# Workers run the pipeline's tasks too, so its source counts. It is read, and never imported.
PACKAGES = tuple(Path(__file__).parents[2] / name for name in ("dtrs_model", "dtrs_pipeline"))
# Modules, the readers' vocabulary and the report's templates.
SOURCE_SUFFIXES = {".py", ".pyi", ".toml", ".html", ".css", ".js", ".txt"}


def digest_of_packages(packages: Iterable[Path]) -> str:
    digest = xxhash.xxh3_64()
    for package in packages:
        for path in sorted(package.rglob("*")):
            if path.suffix in SOURCE_SUFFIXES and path.is_file():
                digest.update(path.relative_to(package).as_posix().encode())
                digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def installed_release() -> str:
    """Return the installed version and a digest of the source, as in `0.4.0+1f3a9c0b7d2e`.

    Clients of every later release call this on their workers, so it must keep its name and place.
    """
    return f"{version('dtrs')}+{digest_of_packages(PACKAGES)}"

"""Which code is running, so that no result outlasts the code that made it."""

from functools import cache
from pathlib import Path

import xxhash

import dtrs_model

PACKAGES = (Path(dtrs_model.__file__).parent, Path(__file__).parent)
# Modules, the readers' vocabulary and the report's templates.
SOURCE_SUFFIXES = {".py", ".toml", ".html", ".js", ".txt"}


@cache
def release() -> str:
    """Return the version and a digest of the source, as in `0.4.0+1f3a9c0b7d2e`.

    The version alone would miss an edit, or a pull between two releases.
    """
    digest = xxhash.xxh3_64()
    for package in PACKAGES:
        for path in sorted(package.rglob("*")):
            if path.suffix in SOURCE_SUFFIXES and path.is_file():
                digest.update(path.relative_to(package).as_posix().encode())
                digest.update(path.read_bytes())
    return f"{dtrs_model.__version__}+{digest.hexdigest()[:12]}"

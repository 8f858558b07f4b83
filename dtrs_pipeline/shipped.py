"""Files that ship with the package."""

from pathlib import Path


def shipped_folder(name: str) -> Path:
    """Find a folder that a wheel holds inside the package, and a checkout beside it."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name

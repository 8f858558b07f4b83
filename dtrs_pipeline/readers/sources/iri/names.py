"""What an IRI file's name and folder say about it. Copies get renamed, so little is required."""

import re
from dataclasses import dataclass
from pathlib import Path

from dtrs_pipeline.readers.sources.iri.format import CATEGORIES
from dtrs_pipeline.readers.sources.source import UNFINISHED

DELIVERED = re.compile(r"([a-z]+)[_ -](groc|drug)[_ -](\d{4})[_ -](\d{4})(?!\d)")
LEFTOVERS = (".bak", ".old", ".orig", *UNFINISHED)
# The paper towel folder gained a letter in later years.
CATEGORY_ALIASES = {"paptowls": "paptowl"}


@dataclass(frozen=True)
class Name:
    """`outlet` and `weeks` are None where the name does not give them."""

    category: str
    outlet: str | None
    weeks: range | None

    @classmethod
    def of(cls, path: Path) -> "Name":
        name, folder = path.name.lower(), path.resolve().parent.name.lower()
        if match := DELIVERED.search(name):
            category, outlet, first, last = match.groups()
            weeks = range(int(first), int(last) + 1)
            return cls(CATEGORY_ALIASES.get(category, category), outlet, weeks or None)
        words = [CATEGORY_ALIASES.get(w, w) for w in re.findall(r"[a-z]+", f"{name} {folder}")]
        outlets = [outlet for outlet in ("drug", "groc") if outlet in name]
        category = next((word for word in words if word in CATEGORIES), folder)
        return cls(category, outlets[0] if len(outlets) == 1 else None, None)


def is_leftover(path: Path) -> bool:
    return path.suffix.lower() in LEFTOVERS

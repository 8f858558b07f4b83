"""Fingerprints of content, and writes that happen whole or not at all."""

import hashlib
import json
from pathlib import Path
from typing import Any

import xxhash

from dtrs_model.files import replacing


def file_digest(path: Path) -> str:
    """Fingerprint a file. It guards against accidents, not forgery, so a fast hash will do."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()


def digest(*values: Any) -> str:
    """Fingerprint values that JSON can hold, or that print the same when equal."""
    text = json.dumps(values, sort_keys=True, default=str)
    return xxhash.xxh3_128_hexdigest(text.encode())


def write_atomically(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")

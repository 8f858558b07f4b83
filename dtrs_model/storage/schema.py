"""The names under which classes and their fields stand in a model file.

They are apart from the names in the code, so renaming a class or field changes no file.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

# Raise this, and add a migration, when a record gains or loses a key or a key changes its meaning.
FORMAT_VERSION = 9
# The key under which a record in a file names its kind.
KIND = "$kind"
Class = TypeVar("Class", bound=type)


@dataclass(frozen=True)
class RecordType:
    """A `kind` of record, the dataclass that holds it, and that class's field for each key."""

    kind: str
    holder: type
    fields: dict[str, str]


BY_KIND: dict[str, RecordType] = {}
BY_CLASS: dict[type, RecordType] = {}


def stored(kind: str, *keys: str, **renamed: str) -> Callable[[Class], Class]:
    """Register a dataclass, so that model files can hold it.

    Args:
        kind: Its name in the files.
        *keys: The fields that have the same name there.
        **renamed: The others, each as key="field".
    """

    def register(holder: Any) -> Any:
        record = RecordType(kind, holder, {key: key for key in keys} | renamed)
        if sorted(record.fields.values()) != sorted(field.name for field in fields(holder)):
            raise TypeError(f"The record {kind!r} must have a key for each field of {holder}.")
        BY_KIND[kind] = BY_CLASS[holder] = record
        return holder

    return register

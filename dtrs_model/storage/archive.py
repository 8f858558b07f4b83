"""The model file: a zip of `model.json` and NumPy arrays. Nothing in it is pickled.

The JSON has the `format` version, the `kind` of model and its `state`. In that, a dataclass stands
as an object with the key "$kind", and an array as {"$array": its name in the zip}. Equal arrays of
integers, such as the keys of the series in many parts, are stored once and shared when read.
"""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
import xxhash
from pydantic import ConfigDict, TypeAdapter

from dtrs_model.common.errors import InputError, refuse_newer_format
from dtrs_model.common.files import replacing
from dtrs_model.storage.migrations import migrated
from dtrs_model.storage.schema import BY_CLASS, BY_KIND, FORMAT_VERSION, KIND

State = TypeVar("State")


def save_state(path: str | Path, kind: str, state: Any) -> None:
    """Write a tree of `stored` dataclasses, containers and arrays, replacing `path` in one step."""
    arrays: dict[str, np.ndarray] = {}
    name_by_content: dict[object, str] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"arrays/{len(arrays)}.npy"
            if value.dtype.kind == "i":
                content = xxhash.xxh3_128_digest(np.ascontiguousarray(value).data)
                name = name_by_content.setdefault((value.dtype, value.shape, content), name)
            arrays.setdefault(name, value)
            return {"$array": name}
        if isinstance(value, np.generic):
            return value.item()
        record = BY_CLASS[type(value)]
        return {KIND: record.kind} | {key: getattr(value, f) for key, f in record.fields.items()}

    manifest = json.dumps({"format": FORMAT_VERSION, "kind": kind, "state": state}, default=encode)
    # A bare ZipInfo has a fixed date, so equal models give equal bytes.
    with replacing(Path(path)) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), manifest)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load_state(
    path: str | Path, kind: str, state_type: type[State] | tuple[type[State], ...]
) -> State:
    """Read what `save_state` wrote, in this format or an earlier one."""
    with _as_input_error(path):
        manifest = _read(path)
        if manifest["kind"] != kind:
            raise InputError(f"{path} holds a {manifest['kind']}, not a {kind}. Load it as one.")
        state = _build(migrated(manifest["state"], kind, manifest["format"]))
        if not isinstance(state, state_type):
            raise TypeError(f"it holds no {kind}")
        return state


def _build(value: Any) -> Any:
    """Turn plain data into the dataclasses that it names, checking the type of each field."""
    if isinstance(value, list):
        return list(map(_build, value))
    if not isinstance(value, dict):
        return value
    if KIND not in value:
        return {key: _build(inner) for key, inner in value.items()}
    record = BY_KIND[value[KIND]]
    arguments = {field: _build(value[key]) for key, field in record.fields.items()}
    return _validator(record.holder).validate_python([arguments])[0]


@cache
def _validator(holder: Any) -> TypeAdapter[Any]:
    # Pydantic takes a configuration for a container of dataclasses, but not for a bare one.
    return TypeAdapter(list[holder], config=ConfigDict(arbitrary_types_allowed=True))


def summarise_file(path: str | Path) -> pl.DataFrame:
    """Count the `values` of each real `parameter` in a model file, and those `not_finite`.

    In a record that `has_blanks`, NaN stands for a value that is not known, and is no fault.
    """

    def walk(name: str, value: Any, blanks: bool = False) -> Iterator[tuple[str, int, int]]:
        if isinstance(value, list) and value and isinstance(value[0], float):
            value = np.array(value)
        if isinstance(value, dict) and value.get(KIND) in BY_KIND:
            blanks = getattr(BY_KIND[value[KIND]].holder, "has_blanks", False)
        if isinstance(value, dict | list):
            for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(f"{name}.{key}".lstrip("."), inner, blanks)
        elif np.asarray(value).dtype.kind == "f":
            faulty = np.isinf(value) if blanks else ~np.isfinite(value)
            yield name, np.size(value), int(np.sum(faulty))

    with _as_input_error(path):
        rows = list(walk("", _read(path)["state"]))
    return pl.DataFrame(rows, schema=["parameter", "values", "not_finite"], orient="row")


def _read(path: str | Path) -> dict[str, Any]:
    """Return the JSON as plain data, with its arrays in their places."""
    with zipfile.ZipFile(path) as archive:

        @cache
        def array(name: str) -> np.ndarray:
            with archive.open(name) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        def decode(value: dict[str, Any]) -> Any:
            return array(value["$array"]) if "$array" in value else value

        manifest = json.loads(archive.read("model.json"), object_hook=decode)
        array.cache_clear()
    refuse_newer_format(path, manifest["format"], FORMAT_VERSION)
    return manifest


@contextmanager
def _as_input_error(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a readable dtrs model ({error}). Restore it or fit again."
        ) from error

"""The model file: a zip of `model.json` and NumPy arrays. Nothing in it is pickled."""

import dataclasses
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl
from pydantic import ConfigDict, TypeAdapter

from dtrs_model.common.errors import InputError, refuse_newer_format
from dtrs_model.common.files import replacing

# Format 1 lacks `Factors.objectives` and `FittedAuto.misses`, and opens with them empty.
# Format 2 also opens without `reaches`, `links`, `doubt`, `responses` and `record`.
FORMAT_VERSION = 3
State = TypeVar("State")


def save_state(path: str | Path, kind: str, state: Any) -> None:
    """Write a tree of dataclasses, containers and arrays, replacing `path` in one step."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = f"arrays/{len(arrays)}.npy"
            arrays[name] = value
            return {"$array": name}
        if isinstance(value, np.generic):
            return value.item()
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}

    manifest = json.dumps({"format": FORMAT_VERSION, "kind": kind, "state": state}, default=encode)
    # A bare ZipInfo has a fixed date, so equal models give equal bytes.
    with replacing(Path(path)) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), manifest)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load_state(path: str | Path, kind: str, state_type: type[State]) -> State:
    """Read what `save_state` wrote, checking it against the dataclass `state_type`."""
    # Pydantic takes a configuration for a container of dataclasses, but not for a bare one.
    boxed: Any = list[state_type]  # type: ignore[valid-type]
    adapter = TypeAdapter(boxed, config=ConfigDict(arbitrary_types_allowed=True))
    with _explained(path):
        manifest = _read(path)
        if manifest["kind"] != kind:
            raise InputError(f"{path} holds a {manifest['kind']}, not a {kind}. Load it as one.")
        return adapter.validate_python([manifest["state"]])[0]


def summarise_file(path: str | Path) -> pl.DataFrame:
    """Count the `values` of each real `parameter` in a model file, and those `not_finite`."""

    def walk(name: str, value: Any) -> Iterator[tuple[str, int, int]]:
        if isinstance(value, list) and value and isinstance(value[0], float):
            value = np.array(value)
        if isinstance(value, dict | list):
            for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(f"{name}.{key}".lstrip("."), inner)
        elif np.asarray(value).dtype.kind == "f":
            yield name, np.size(value), int(np.sum(~np.isfinite(value)))

    with _explained(path):
        rows = list(walk("", _read(path)["state"]))
    return pl.DataFrame(rows, schema=["parameter", "values", "not_finite"], orient="row")


def _read(path: str | Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:

        def decode(value: dict[str, Any]) -> Any:
            if "$array" not in value:
                return value
            with archive.open(value["$array"]) as member:
                return np.lib.format.read_array(member, allow_pickle=False)

        manifest = json.loads(archive.read("model.json"), object_hook=decode)
    refuse_newer_format(path, manifest["format"], FORMAT_VERSION)
    return manifest


@contextmanager
def _explained(path: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, zipfile.BadZipFile, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is not a readable dtrs model ({error}). Restore it or fit again."
        ) from error

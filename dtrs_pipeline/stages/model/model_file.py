"""A saved model that stages and their parts share. A process reads it once; it is never sent."""

from functools import lru_cache
from pathlib import Path
from typing import Any

from dtrs_model import Forecaster
from dtrs_model.forecasting.fitted import FittedForecaster
from dtrs_pipeline.workspace.files import stamp


class ModelFile:
    """The model at `path`, as `fitted`. On a worker, it is read from the file when first used."""

    def __init__(self, path: Path, fitted: FittedForecaster | None = None) -> None:
        self.path = path
        self.fitted = fitted or _read(path, stamp(path))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unread, (self.path, stamp(self.path))


class _Unread:
    """What arrives on a worker. Dask's scheduler unpickles tasks too, and must not read models."""

    def __init__(self, path: Path, stamp: str) -> None:
        self.path = path
        self.stamp = stamp

    @property
    def fitted(self) -> FittedForecaster:
        return _read(self.path, self.stamp)


@lru_cache(maxsize=1)
def _read(path: Path, stamp: str) -> FittedForecaster:
    return Forecaster.load(path).fitted

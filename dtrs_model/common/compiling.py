"""The decorator of compiled loops, and where their machine code is kept between runs.

Numba's own cache raises if it finds no folder to write to, and looks only at a kernel's own file
to tell whether the code is stale.
"""

import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching

_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function so that it releases the GIL.

    Multiplies and adds may fuse, but NaN and infinity keep their meaning.
    """
    compiled: Any = njit(nogil=True, fastmath={"contract"}, error_model="numpy")(function)
    # With no folder to write to, each process compiles for itself.
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


@cache
def source_digest(root: Path, module: str) -> str:
    """Fingerprint a module, with all that it imports from its project under `root`."""
    sources: dict[str, bytes] = {}
    due = [module]
    while due:
        path = root.joinpath(*(name := due.pop()).split(".")).with_suffix(".py")
        if name in sources or not name.startswith(("dtrs_", module.partition(".")[0])):
            continue
        if path.is_file():
            sources[name] = path.read_bytes()
            for origin, names in _IMPORT.findall(sources[name].decode()):
                due += [origin, *(f"{origin}.{each}" for each in re.findall(r"\w+", names))]
    return hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()


class _InTemporaryFolder(caching.UserWideCacheLocator):
    """For a read-only install without a home, as in a container."""

    def __init__(self, function: Any, file: str) -> None:
        super().__init__(function, file)
        self._user = os.getuid() if sys.platform != "win32" else 0
        self._root = Path(tempfile.gettempdir(), f"dtrs-kernels-{self._user}")
        self._cache_path = str(self._root / self.get_suitable_cache_subpath(file))

    def ensure_cache_path(self) -> None:
        self._root.mkdir(mode=0o700, exist_ok=True)
        # What is kept there gets run, so it must not be another user's.
        if self._root.lstat().st_uid != self._user:
            raise PermissionError(self._root)
        super().ensure_cache_path()


class _Files(caching.CompileResultCacheImpl):
    def __init__(self, function: Any) -> None:
        self._locator_classes = [*self._locator_classes, _InTemporaryFolder]
        super().__init__(function)
        module = function.__module__
        root = Path(function.__code__.co_filename).parents[module.count(".")]
        own = self._locator.get_source_stamp()
        self._locator.get_source_stamp = lambda: (own, source_digest(root, module))


class _Cache(caching.FunctionCache):
    _impl_class = _Files

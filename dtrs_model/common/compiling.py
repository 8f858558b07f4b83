"""The decorator of compiled loops, and where their machine code is kept between runs.

Numba's `cache=True` raises on a damaged file, a full disk or no folder to write to, and looks only
at a kernel's own file to tell whether the code is stale. It has no public way to change that, so
this module extends its private classes, and pyproject.toml caps its version.
"""

import hashlib
import logging
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import caching

# It tells of each kernel that has to be compiled.
_LOG = logging.getLogger(__name__)
# An import's module, if it starts with `from`, and what follows `import`.
_IMPORT = re.compile(r"^(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function so that it releases the GIL.

    Multiplies and adds may fuse, but NaN and infinity keep their meaning.
    """
    compiled: Any = njit(nogil=True, fastmath={"contract"}, error_model="numpy")(function)
    # With no folder to write to, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)
    return compiled


@cache
def source_digest(root: Path, module: str) -> str:
    """Fingerprint a module, with all that it imports from its project under `root`."""
    # A module outside any package has the whole of `root` as its project.
    package = module.partition(".")[0] if "." in module else ""
    digests: dict[str, bytes] = {}
    to_read = [module]
    while to_read:
        name = to_read.pop()
        if name not in digests and name.startswith(("dtrs_", package)):
            digests[name], imports = _read_module(root, name)
            to_read += imports
    return hashlib.sha256(b"".join(digests.values())).hexdigest()


@cache
def _read_module(root: Path, name: str) -> tuple[bytes, list[str]]:
    """Return a module's digest and imports. Both are empty if `name` is no module under `root`."""
    place = root.joinpath(*name.split("."))
    for path in (place / "__init__.py", place.with_suffix(".py")):
        if path.is_file():
            source = path.read_bytes()
            package = ".".join(path.parent.relative_to(root).parts)
            imports = _imports(source.decode(errors="replace"), package)
            return hashlib.sha256(source).digest(), imports
    return b"", []


def _imports(source: str, package: str) -> list[str]:
    """List the dotted names that a module of `package` imports at its top level, and some others.

    A name too many does no harm, and parsing the modules would take ten times as long.
    """
    names = []
    for origin, imported in _IMPORT.findall(re.sub(r"#.*|\\\r?\n", "", source)):
        words = re.findall(r"\w+(?:\.\w+)*", imported)
        if origin:
            module = resolve_name(origin, package)
            words = [module, *(f"{module}.{word}" for word in words)]
        names += words
    return names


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


class _CacheImpl(caching.CompileResultCacheImpl):
    """Tries Numba's usual folders, and then the temporary one."""

    def __init__(self, function: Any) -> None:
        self._locator_classes = [*self._locator_classes, _InTemporaryFolder]
        super().__init__(function)


class _CheckedFiles(caching.IndexDataCacheFile):
    """A kernel's index and code files. One that is damaged or stale counts as missing.

    Numba writes the index before the code, and takes no lock. So the index may point to the code of
    an earlier release, or to what another process compiled for other types. Each code file
    therefore says what it was compiled from, and has a checksum.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump((self._origin(key), data))
        super().save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: Any) -> Any:
        # Unpickling a damaged file may raise any error.
        with suppress(Exception):
            checksum, content = super().load(key)
            if hashlib.sha256(content).digest() == checksum:
                origin, data = pickle.loads(content)
                if origin == self._origin(key):
                    return data
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(Exception):
            return super()._load_index()
        return {}

    def _origin(self, key: Any) -> tuple[Any, ...]:
        return self._version, self._source_stamp, key


class _Cache(caching.FunctionCache):
    """A kernel's cache, which is stale once its module, or any that it imports, has changed."""

    _impl_class = _CacheImpl

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        module = function.__module__
        root = Path(function.__code__.co_filename).parents[module.count(".")]
        stamp = (self._impl.locator.get_source_stamp(), source_digest(root, module))
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _LOG.info("Compiling %s for %s", self._name, signature)
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full or read-only folder, or a damaged file name in the index, only costs a compilation.
        with suppress(OSError, ValueError):
            super().save_overload(signature, compiled)

"""Which code is running, so that no result outlasts the code that made it."""

import platform
import re
from functools import cache
from importlib.metadata import requires, version

import dtrs_model
from dtrs_model.common.release import PACKAGES, digest_of_packages


@cache
def release() -> str:
    """Return the version and a digest of the source, as in `0.4.0+1f3a9c0b7d2e`."""
    return f"{dtrs_model.__version__}+{digest_of_packages(PACKAGES)}"


def versions() -> dict[str, str]:
    """Return the versions of Python, of dtrs, and of every library that it requires."""
    # What an extra requires has a marker, after a semicolon.
    required = [line for line in requires("dtrs") or [] if ";" not in line]
    names = [re.split(r"[^\w.-]", line)[0] for line in required]
    # It comes with Numba, and makes the kernels' machine code.
    names.append("llvmlite")
    libraries = {name: version(name) for name in sorted(names)}
    return {"python": platform.python_version(), "dtrs": release()} | libraries

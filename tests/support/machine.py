"""How tests use the machine. A variable that is already set in the environment holds."""

import os
import shutil
import tempfile
from pathlib import Path

# The last is what joblib, and so `n_jobs=-1`, takes for every core. `n_jobs=2` still gives two.
THREAD_LIMITS = (
    "POLARS_MAX_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "LOKY_MAX_CPU_COUNT",
)
RAM_DISK = Path("/dev/shm")
ROOM_NEEDED = 4 * 2**30


def limit_threads():
    """On tables this small, threads only wait for each other. Libraries read this on import."""
    for name in THREAD_LIMITS:
        os.environ.setdefault(name, "1")


def keep_temporary_files_in_memory():
    """Each run of the stages makes, renames and removes hundreds of files."""
    if os.access(RAM_DISK, os.W_OK) and shutil.disk_usage(RAM_DISK).free > ROOM_NEEDED:
        tempfile.tempdir = os.environ.setdefault("TMPDIR", str(RAM_DISK))

"""Compiled kernels are kept between processes, but never stale, and need no folder of their own."""

import os
import subprocess
import sys

import pytest

KERNEL = (
    "from dtrs_model.common.compiling import kernel\n{}\n@kernel\ndef value():\n    return {}\n"
)
ASK = "from shop.outer import value; print(value(), sum(value.stats.cache_hits.values()))"


@pytest.mark.slow
def test_a_kernel_follows_what_it_calls_in_a_folder_that_cannot_be_written(tmp_path):
    (package := tmp_path / "shop").mkdir()
    # A file in the way stops root too, which permissions would not.
    (package / "__pycache__").touch()
    (package / "outer.py").write_text(KERNEL.format("from shop import inner", "inner.value() + 1"))
    nowhere = str(package / "__pycache__")
    environment = os.environ | {"HOME": nowhere, "XDG_CACHE_HOME": nowhere, "TMPDIR": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)

    def answer(inner):
        (package / "inner.py").write_text(KERNEL.format("", inner))
        command = [sys.executable, "-c", ASK]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [answer(1), answer(1), answer(5)] == [["2", "0"], ["2", "1"], ["6", "0"]]

"""Compiled kernels are kept between processes, but never stale, and need no folder of their own."""

import errno
import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
from numba import config
from numba.core.caching import IndexDataCacheFile

from dtrs_model.common import compiling

KERNEL = (
    "from dtrs_model.common.compiling import kernel\n{}\n@kernel\ndef value(x=0):\n    return {}\n"
)
ASK = "from shop.outer import value; print(value(), sum(value.stats.cache_hits.values()))"
# Its bytes can be found in the machine code.
CONSTANT = 0x1122334455667788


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


@pytest.fixture
def answer(tmp_path, monkeypatch):
    """Define a kernel anew, as a new process would. Give its result, and whether it was loaded."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "kept"))

    def run(formula, *arguments):
        (path := tmp_path / "sums.py").write_text(KERNEL.format("", formula))
        value = runpy.run_path(str(path), run_name="sums")["value"]
        with monkeypatch.context() as patch:
            # Numba looks for the module of a kernel that it loads.
            patch.setitem(sys.modules, "sums", sys.modules[compiling.__name__])
            return value(*arguments), bool(value.stats.cache_hits)

    return run


def change_the_constant(content):
    return content.replace(CONSTANT.to_bytes(8, "little"), bytes(8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda content: b""),
        ("nbi", lambda content: content[:-20]),
        ("nbi", lambda content: content[::-1]),
        ("nbc", lambda content: b""),
        ("nbc", lambda content: content[:-20]),
        ("nbc", change_the_constant),
    ],
)
def test_a_damaged_file_is_compiled_again_and_replaced(tmp_path, answer, suffix, damage):
    answer(CONSTANT)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [answer(CONSTANT), answer(CONSTANT)] == [(CONSTANT, False), (CONSTANT, True)]


@pytest.mark.slow
def test_a_disk_that_fills_after_the_index_is_written_leaves_no_old_code(answer, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    answer(1)
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert answer(2) == (2, False)
    assert [answer(2), answer(2)] == [(2, False), (2, True)]


@pytest.mark.slow
def test_code_that_another_process_saved_for_other_types_is_not_run(tmp_path, answer):
    answer("x + x", 1)
    answer("x + x", 1.0)
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert answer("x + x", 0.25) == (0.5, False)


@pytest.mark.parametrize(
    ("module", "statement", "helper"),
    [
        ("shop.outer", "from shop.inner import (\n    value,\n)", "shop/inner.py"),
        ("shop.outer", "import numpy, shop.inner as inner", "shop/inner.py"),
        ("shop.outer", "from . import inner", "shop/inner.py"),
        ("shop.outer", "from shop.tools import value", "shop/tools/inner.py"),
        ("shop.outer", "def f(): ...\nimport numpy, \\\n    shop.inner", "shop/inner.py"),
        ("shop.outer", 'import shop.inner\n"""A text\nfrom here on."""', "shop/inner.py"),
        ("outer", "from inner import value", "inner.py"),
    ],
)
def test_every_form_of_import_is_followed(tmp_path, module, statement, helper):
    def digest(root, text):
        files = {
            "shop/tools/__init__.py": "from .inner import value",
            f"{module.replace('.', '/')}.py": statement,
            helper: text,
        }
        for name, source in files.items():
            (root / Path(name).parent).mkdir(parents=True, exist_ok=True)
            (root / name).write_text(source)
        return compiling.source_digest(root, module)

    first = digest(tmp_path / "first", "value = 1")
    assert digest(tmp_path / "same", "value = 1") == first
    assert digest(tmp_path / "changed", "value = 2") != first

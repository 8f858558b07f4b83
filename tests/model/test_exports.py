"""The exports are lazy, and type checkers see the same ones as Python does."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import dtrs_model
import dtrs_pipeline


@pytest.mark.parametrize("package", [dtrs_model, dtrs_pipeline])
def test_the_stub_exports_all_that_it_imports(package):
    stub = ast.parse(Path(package.__file__).with_suffix(".pyi").read_text())
    (listed,) = (statement.value for statement in stub.body if isinstance(statement, ast.Assign))
    assert sorted(ast.literal_eval(listed)) == sorted(package.__all__)


@pytest.mark.slow
def test_importing_the_packages_waits_for_neither_numba_nor_dagster():
    code = "import sys, dtrs_pipeline; from dtrs_model import InputError; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numba", "dagster"} & set(modules)

import subprocess
import sys

SCRIPT = """
import numpy

from dtrs_model.common.compiling import kernel
from dtrs_pipeline.cli.main import main

@kernel
def double(x):
    return 2 * x

main()
for number in (1, 1.0, 1j, True, numpy.float32(1), numpy.int8(1)):
    double(number)
"""


def test_a_command_says_once_that_it_compiles_and_not_when_it_need_not(tmp_path):
    (script := tmp_path / "command.py").write_text(SCRIPT)
    first, second = (
        subprocess.run([sys.executable, script], capture_output=True, text=True, check=True).stderr
        for _ in range(2)
    )
    assert first.count("Compiling") == 1
    assert second == ""

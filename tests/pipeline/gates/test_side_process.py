import os
import signal
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from dtrs_pipeline import side_process
from dtrs_pipeline.gates.judge import prepare_to_judge, verdicts_on
from dtrs_pipeline.runner.drawing import png, prepare_to_draw
from dtrs_pipeline.side_process import SideProcess
from tests.support.browser import wait_until

TABLE = pl.DataFrame({"units": [1.0, -2.0, 3.0, -4.0]}).to_arrow()
BOUNDS = {"column": "units", "min_value": {"$PARAMETER": "least"}}
RULES = [{"type": "expect_column_values_to_be_between", "kwargs": BOUNDS}]
PLOT = ("Units", {"month": ["2020-01", "2020-02"], "units": [3.0, None]}, "bars")

pytestmark = pytest.mark.slow


@pytest.fixture
def elsewhere():
    process = SideProcess()
    process.start()
    assert process.call(os.getpid) != os.getpid()
    return process


def test_the_other_process_judges_and_draws():
    elsewhere = SideProcess()
    elsewhere.start(prepare_to_judge, prepare_to_draw)
    assert elsewhere.call(verdicts_on, TABLE, RULES, {"least": 0}) == {0: [1, 3]}
    assert elsewhere.call(verdicts_on, TABLE, RULES, {"least": -9}) == {0: []}
    assert elsewhere.call(png, *PLOT) == png(*PLOT)
    assert elsewhere.call(os.getpid) != os.getpid()


def test_this_process_takes_over_if_the_other_dies(elsewhere):
    os.kill(elsewhere.call(os.getpid), signal.SIGKILL)
    assert elsewhere.call(os.getpid) == os.getpid()


def test_a_fault_of_the_call_is_raised_here(elsewhere):
    with pytest.raises(ValueError, match="invalid literal"):
        elsewhere.call(int, "many")


def test_an_interrupted_call_leaves_no_answer_for_the_next(elsewhere, monkeypatch):
    def interrupt(pipe):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(side_process.pickle, "load", interrupt)
        with pytest.raises(KeyboardInterrupt):
            elsewhere.call(abs, -1)
    assert elsewhere.call(abs, -2) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc")
def test_the_other_process_ends_with_a_parent_that_is_killed():
    script = """if True:
        import os
        from dtrs_pipeline.side_process import SIDE_PROCESS

        SIDE_PROCESS.start()
        print(SIDE_PROCESS.call(os.getpid), flush=True)
        os.kill(os.getpid(), 9)
    """
    child = int(subprocess.run([sys.executable, "-c", script], capture_output=True).stdout)
    wait_until(lambda: has_ended(child), 30, "the end of the side process")


def has_ended(process):
    try:
        return "zombie" in Path(f"/proc/{process}/status").read_text()
    except OSError:
        return True

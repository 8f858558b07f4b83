import sys

import polars as pl
import pytest

from dtrs_pipeline.gates import judge

TABLE = pl.DataFrame({"units": [1.0, -2.0, 3.0, -4.0]}).to_arrow()
BOUNDS = {"column": "units", "min_value": {"$PARAMETER": "least"}}
RULES = [{"type": "expect_column_values_to_be_between", "kwargs": BOUNDS}]


@pytest.mark.slow
def test_another_process_judges_and_this_one_takes_over_if_it_dies(monkeypatch):
    elsewhere = judge.Judge()
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "great_expectations", raising=False)
        patch.setattr(judge, "_verdicts", None)
        elsewhere.start_process()
        assert elsewhere.verdicts(TABLE, RULES, {"least": 0}) == {0: [1, 3]}
        assert elsewhere.verdicts(TABLE, RULES, {"least": -9}) == {0: []}
    elsewhere._process.kill()
    assert elsewhere.verdicts(TABLE, RULES, {"least": -3}) == {0: [3]}

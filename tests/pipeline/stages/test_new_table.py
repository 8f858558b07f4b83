"""The steps in the docstring of `dtrs_pipeline.stages` do add a table."""

import re
import shutil
import textwrap

import polars as pl

from dtrs_pipeline import stages
from dtrs_pipeline.gates import contracts
from dtrs_pipeline.runner.stage import StageRun
from dtrs_pipeline.stages.graph import BEFORE_PUBLISHING
from dtrs_pipeline.stages.publishing import publishing_stage
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.pipeline import assert_whole, configure


def test_the_sketch_of_a_new_table_is_published(live, tmp_path, monkeypatch):
    contract, module = map(textwrap.dedent, re.findall(r"::\n((?:    .*\n|\n)+)", stages.__doc__))
    folder = shutil.copytree(contracts.shipped_folder("data_contracts"), tmp_path / "contracts")
    (folder / "best_sellers.yaml").write_text(contract)
    monkeypatch.setattr(contracts, "shipped_folder", lambda name: folder)
    exec(module, defined := {})

    configure(live, outputs={"formats": ["csv"]})
    listed = [*BEFORE_PUBLISHING, defined["BEST_SELLERS"]]
    for stage in (*listed, publishing_stage(listed)):
        StageRun(stage, Workspace.open(live)).run()

    assert "best_sellers.parquet" in assert_whole(live / "outputs")["files"]
    demand = pl.read_parquet(live / "outputs/demand.parquet")
    table = pl.read_csv(live / "outputs/best_sellers.csv")
    assert len(table) == demand["product"].n_unique()

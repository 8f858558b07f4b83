import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import DTRS, Forecaster
from tests.support.command import dtrs
from tests.support.job import materialize

VERSIONS = sorted(path.parent for path in Path(__file__).parent.glob("*/workspace.zip"))
pytestmark = pytest.mark.parametrize("version", VERSIONS, ids=lambda folder: folder.name)


def test_each_stored_model_predicts_as_it_did(version):
    paths = sorted(version.glob("*.dtrs"))
    assert len(paths) >= 3
    for path in paths:
        then, kind = (
            pl.read_parquet(path.with_suffix(".parquet")),
            DTRS if path.stem == "estimator" else Forecaster,
        )
        results = "^(forecast|(lower|upper)_80|cold_start|unseen_group|unusual_price|weight)$"
        now = kind.load(path).predict(then.drop(results), levels=[80])
        assert_frame_equal(now[then.columns], then)


@pytest.mark.parametrize("name", ["auto", "paper"])
def test_a_stored_forecaster_gives_totals(version, name):
    then, model = (
        pl.read_parquet(version / f"{name}.parquet"),
        Forecaster.load(version / f"{name}.dtrs"),
    )
    totals = model.totals(then, levels=[80]).filter(grouping="all")
    assert totals["forecast"].sum() == pytest.approx(then["forecast"].sum())
    assert (totals["lower_80"] < totals["upper_80"]).all()


def test_a_stored_workspace_forecasts_as_it_did_and_takes_a_new_run(version, tmp_path):
    shutil.unpack_archive(version / "workspace.zip", tmp_path)
    work = tmp_path / "work"

    def read(name):
        return pl.read_parquet(work / name)

    then = {name: read(name) for name in ("outputs/forecasts.parquet", "outputs/intervals.parquet")}
    panel = read("panel")
    if (work / "outputs/manifest.json").exists():
        then["outputs/forecasts.parquet"].write_csv(tmp_path / "plan.csv")
        dtrs("predict", tmp_path / "plan.csv", "--workspace", work, "--output", work / "a.parquet")
        assert read("a.parquet")["forecast"].to_list() == pytest.approx(
            then["outputs/forecasts.parquet"]["forecast"]
        )
    shutil.rmtree(work / "staged", ignore_errors=True)
    assert materialize(work, ["forecasts", "intervals"], months=["2020-01"]).success
    for name, table in then.items():
        assert_frame_equal(read(name.replace("outputs", "staged")), table)

    dtrs("run", tmp_path / "sales.csv", "--workspace", work, "--levels", 90)
    (earlier,) = (work / "history").iterdir()
    for name, table in then.items():
        assert_frame_equal(pl.read_parquet(earlier / Path(name).name), table)
    assert_frame_equal(read("panel"), panel)
    assert len(read("outputs/promotion_ranking.parquet")) == 3 * 4 * panel["promotion"].n_unique()
    assert read("outputs/forecasts.parquet")["date"].n_unique() == 3, "the stored horizon holds"

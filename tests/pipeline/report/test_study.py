"""The settings of the paper's section 6, and known lifts, on sample extracts."""

from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

from benchmarks.decisions import recovery
from dtrs_model import Forecaster
from dtrs_pipeline.samples.iri_files import write_extracts
from dtrs_pipeline.samples.market import SIZES
from dtrs_pipeline.settings import Settings
from dtrs_pipeline.workspace.folder import Workspace
from tests.support.command import dtrs
from tests.support.pipeline import run_stages

STUDY = Path(__file__).parents[3] / "studies/iri.toml"


def test_one_command_gives_the_tables_and_figures_of_section_6(tmp_path):
    size = replace(SIZES["small"], years=range(2001, 2012), stores=6, categories=2, products=16)
    write_extracts(tmp_path / "iri", size)
    search, work = Settings.read(STUDY).search, tmp_path / "work"
    assert [(min(grid), max(grid)) for grid in (search.ranks, search.penalties)] == [
        (3, 30),
        (1, 29),
    ]
    quick = Settings.read(STUDY).updated(search={"ranks": [3], "penalties": [9, 29]})
    (tmp_path / "quick.toml").write_text(quick.to_toml())
    printed = dtrs(
        "run", tmp_path / "iri", "--config", tmp_path / "quick.toml", "--workspace", work
    )
    assert "comparison.html" in printed.stdout

    years = [
        pl.read_parquet(work / f"splits/{n}.parquet")["date"].dt.year()
        for n in ("train", "validation", "test")
    ]
    assert [(each.min(), each.max()) for each in years] == [
        (2001, 2009),
        (2010, 2010),
        (2011, 2011),
    ]
    panel, page = (
        pl.read_parquet(work / "panel"),
        (work / "evaluation/comparison.html").read_text("utf-8"),
    )
    assert panel["store"].n_unique() == 3, "the others are grocers"
    assert f"<td>Sales records</td><td>{len(panel):,}</td>" in page
    assert page.count("data-chart=") == 2 + 2 * 4

    rows = pl.read_parquet(work / "evaluation/test_forecasts.parquet")
    scores = pl.read_parquet(work / "outputs/test_scores.parquet").filter(grouping="all")
    means = pl.read_parquet(work / "evaluation/category_means.parquet")
    assert rows["dtrs_in"].equals(rows["forecast"], check_names=False)
    for method in ("dtrs_in", "dtrs_ar", "bptf", "rem"):
        rmse = ((rows[method] - rows["units"]) ** 2).mean() ** 0.5
        assert scores.filter(method=method)["rmse"].item() == pytest.approx(rmse)
        assert f"<td>{rmse:.3f}</td>" in page
        by_month = panel.group_by("category", "date").agg(pl.mean("units")).sort("category", "date")
        assert means.filter(method=method)["units"].to_list() == pytest.approx(by_month["units"])
    assert run_stages(work, "test_evaluation")["test_evaluation"].reused


def test_the_ranking_recovers_the_lifts_of_the_sample_extracts(tmp_path):
    write_extracts(tmp_path / "iri", SIZES["small"])
    workspace = Workspace.create(tmp_path / "work")
    workspace.save_settings(Settings().updated(input={"data": tmp_path / "iri"}))
    run_stages(workspace.root, "monthly_panel")
    ranking = Forecaster().fit(pl.scan_parquet(workspace / "panel")).promotion_ranking()
    found = recovery(ranking, SIZES["small"])
    assert min(found["all rows"], found["within a store's product"]) >= 0.8

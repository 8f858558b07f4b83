"""The paper's simulation: its design, a quick Table 1, and the two theorems."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from benchmarks import paper, theory
from dtrs_model import InputError, Simulation, simulate

SMALL = Simulation(users=40, items=40)


@pytest.mark.slow
def test_the_design_is_the_papers():
    data = simulate(Simulation("ar1", future=12), seed=3)
    assert (data.train["t"].n_unique(), data.test["t"].n_unique()) == (12, 12)
    assert data.train["t"].max() < data.test["t"].min()
    assert len(data.test) / (100 * 9 * 100 * 12) == pytest.approx(0.2, abs=0.002)
    assert (data.train["item"].n_unique(), data.test["item"].n_unique()) == (70, 100)

    error = pl.col("y") - pl.col("truth")
    rows = data.test.select("user", "context", "item", error, step=pl.col("t").rank("dense"))
    pairs = rows.join(rows.with_columns(pl.col("step") + 1), on=["user", "context", "item", "step"])
    assert rows["y"].var() == pytest.approx(1, abs=0.02)
    assert np.corrcoef(pairs["y"], pairs["y_right"])[0, 1] == pytest.approx(0.85, abs=0.01)

    row = data.test.filter(time_group=3).row(-1, named=True)
    t, (user, context, item) = row["t"], (data.factors[m][row[m]] for m in data.columns.modes)
    h = [np.sin(0.3 * np.pi * t), 8 * t * (1 - t) - 1, np.cos(0.2 * np.pi * t) + 1]
    e1, e2, e3 = (row[f"{mode}_group"] + 1 for mode in data.columns.modes)
    q = (-1 + 0.4 * e1) * (-1.2 + 0.6 * e2) * (-0.4 + 0.2 * e3)
    assert row["truth"] == pytest.approx(user * context * item @ h + (10 - 5 * np.exp(t)) * q)


def test_a_seed_fixes_the_rows_and_a_bad_design_is_refused():
    assert simulate(SMALL, 1).test.equals(simulate(SMALL, 1).test)
    assert not simulate(SMALL, 1).test.equals(simulate(SMALL, 2).test)
    with pytest.raises(InputError, match="missing is 80; use a share"):
        Simulation(missing=80)


@pytest.mark.slow
def test_a_quick_table_one(tmp_path):
    # One replication's coverage has a standard deviation of 0.016.
    designs = paper.DESIGNS[::3] * 2
    runs = (paper.replicate(design, seed, (5, 10)) for seed, design in enumerate(designs))
    figures = pl.DataFrame([row for run in runs for row in run], infer_schema_length=None)
    means = (
        figures.filter(pl.col("time").is_null()).group_by("method", "measure").agg(pl.mean("value"))
    )
    mean = {(method, measure): value for method, measure, value in means.iter_rows()}
    for method in ("DTRSin", "DTRSar"):
        for measure in ("RMSE", "MAE"):
            published = np.mean(paper.PUBLISHED[method, measure][::3])
            assert mean["floor", measure] < mean[method, measure] < 1.05 * published
            assert mean[method, measure] < 0.85 * min(mean["BPTF", measure], mean["REM", measure])
        assert mean[method, "coverage"] < 0.92, "the paper's formula leaves out new items' factors"
        assert mean[method, "coverage, calibrated"] == pytest.approx(0.95, abs=0.02)
    assert "[1.570]" in paper.table_one(figures).filter(method="DTRSin", measure="RMSE").row(0)[2]
    paper.draw_box_plots(figures, tmp_path / "plots.png")
    assert (tmp_path / "plots.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_error_falls_as_more_cells_are_observed():
    designs = (replace(SMALL, missing=missing, new_items=0) for missing in (0.97, 0.88, 0.5))
    few, more, most = (theory.surface_error(design, 0)["error"] for design in designs)
    assert few > 1.6 * more > 1.6**2 * most


@pytest.mark.slow
def test_the_sandwich_covers_under_any_working_correlation_and_the_true_one_is_best():
    table = theory.coefficient_table([replace(SMALL, errors="ar1", missing=0.6, future=1)], 30)
    assert table["coverage"].to_numpy() == pytest.approx(0.95, abs=0.04)
    assert table.filter(working="ar1")["relative_error"].item() < 0.8

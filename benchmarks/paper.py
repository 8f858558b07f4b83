"""Table 1 of the paper, and the box plots of its MAE by time point.

    python -m benchmarks.paper [--replications 100] [--jobs 2] [--figure FILE]

Replication n has the seed n. The penalty is tuned on the last four training times. The floor is
the error of knowing every parameter but the individual factors of new items.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
from joblib import Parallel, delayed

from benchmarks.panels import CACHE, show
from dtrs_model import BPTF, DTRS, REM, Simulation, simulate

DESIGNS = [Simulation(errors, future) for errors in ("independence", "ar1") for future in (8, 12)]
METHODS = ("DTRSin", "DTRSar", "BPTF", "REM")
PENALTIES = (0, 5, 10, 15, 20)
VALIDATION_TIMES = 4
UNIT = (0, 1)
# The paper's means, in the order of `DESIGNS`.
PUBLISHED = {
    ("DTRSin", "RMSE"): (1.570, 1.660, 1.597, 1.707),
    ("DTRSin", "MAE"): (1.092, 1.132, 1.115, 1.160),
    ("DTRSin", "coverage"): (0.949, 0.953, 0.946, 0.952),
    ("DTRSar", "RMSE"): (1.625, 1.696, 1.576, 1.632),
    ("DTRSar", "MAE"): (1.133, 1.170, 1.099, 1.130),
    ("DTRSar", "coverage"): (0.943, 0.947, 0.947, 0.949),
    ("BPTF", "RMSE"): (2.675, 2.930, 2.724, 3.181),
    ("BPTF", "MAE"): (1.810, 1.958, 1.826, 2.104),
    ("REM", "RMSE"): (2.502, 2.494, 2.498, 2.494),
    ("REM", "MAE"): (1.654, 1.640, 1.650, 1.643),
}


def replicate(design: Simulation, seed: int, penalties: Sequence[float] = PENALTIES) -> list[dict]:
    """Return a row for each method and measure, with `time` set for the MAE at one time point."""
    data = simulate(design, seed)
    figures = []
    train = data.train
    test = data.test
    columns = data.columns
    error = pl.col("y") - pl.col("forecast")
    inside = pl.col("y").is_between("lower_95", "upper_95")

    def note(method: str, rows: pl.DataFrame, **measures: pl.Expr) -> None:
        found = rows.select(**measures).row(0, named=True)
        figures.extend({"method": method, "measure": n, "value": v} for n, v in found.items())

    def note_errors(method: str, rows: pl.DataFrame) -> None:
        note(method, rows, RMSE=(error**2).mean().sqrt(), MAE=error.abs().mean())
        by_time = rows.group_by("t").agg(error.abs().mean()).sort("t")["y"]
        figures.extend(
            {"method": method, "measure": "MAE", "value": value, "time": design.past + 1 + n}
            for n, value in enumerate(by_time)
        )

    models = (DTRS(), DTRS(correlation="ar1"), BPTF(), REM())
    for method, model in zip(METHODS, models, strict=True):
        model.n_jobs = 1
        if not isinstance(model, BPTF):
            model.tune(train, columns, VALIDATION_TIMES, penalties=penalties, time_range=UNIT)
            note(method, test, penalty=pl.lit(model.settings.penalty))
        rows = model.fit(train, columns, UNIT).predict(test, [95] * isinstance(model, DTRS))
        note_errors(method, rows)
        if isinstance(model, DTRS):
            known = {"coverage, known items": inside.filter(~pl.col("cold_start")).mean()}
            note(method, rows, coverage=inside.mean(), **known)
            model.intervals = "calibrated"
            rows = model.fit(train, columns, UNIT).predict(test, [95])
            note(method, rows, **{"coverage, calibrated": inside.mean()})
    note_errors("floor", test.with_columns(forecast="oracle"))
    note_errors("zero", test.with_columns(forecast=0.0))
    return [{"design": title_of(design), "seed": seed, "time": None} | row for row in figures]


def title_of(design: Simulation) -> str:
    return f"{'AR-1' if design.errors == 'ar1' else 'Independent'}, T2 = {design.future}"


def table_one(figures: pl.DataFrame) -> pl.DataFrame:
    """Lay the means and standard deviations out as the paper does, with its means in brackets."""
    titles = list(map(title_of, DESIGNS))
    cells = []
    overall = figures.filter(pl.col("time").is_null())
    summary = overall.group_by("design", "method", "measure", maintain_order=True).agg(
        mean=pl.mean("value"), spread=pl.std("value").fill_null(0)
    )
    for design, method, measure, mean, spread in summary.iter_rows():
        text = f"{mean:.3f} ({spread:.3f})"
        if published := PUBLISHED.get((method, measure)):
            text += f" [{published[titles.index(design)]:.3f}]"
        cells.append({"method": method, "measure": measure, "design": design, "text": text})
    return pl.DataFrame(cells).pivot("design", index=["method", "measure"], values="text")


def draw_box_plots(figures: pl.DataFrame, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7), dpi=90, layout="constrained")
    panels = figures.drop_nulls("time").partition_by("design")
    for axes, rows in zip(figure.subplots(2, 2, sharey=True).flat, panels, strict=False):
        times = rows["time"].unique().sort().to_numpy()
        for n, method in enumerate(METHODS):
            line = {"color": f"C{n}"}
            axes.boxplot(
                [rows.filter(method=method, time=time)["value"] for time in times],
                positions=times + 0.2 * n - 0.3,
                widths=0.16,
                showfliers=False,
                manage_ticks=False,
                label=method,
                **dict.fromkeys(("boxprops", "whiskerprops", "capprops", "medianprops"), line),
            )
        axes.set(title=rows["design"][0], xlabel="Time point", ylabel="MAE", xticks=np.array(times))
    figure.axes[0].legend(loc="upper left")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1, help="processes")
    parser.add_argument("--figure", type=Path, default=CACHE / "simulation.png")
    arguments = parser.parse_args()
    runs = ((design, seed) for seed in range(arguments.replications) for design in DESIGNS)
    results = Parallel(arguments.jobs, verbose=1)(delayed(replicate)(*run) for run in runs)
    figures = pl.DataFrame([row for rows in results for row in rows], infer_schema_length=None)
    CACHE.mkdir(exist_ok=True)
    figures.write_parquet(CACHE / "simulation.parquet")
    title = f"Mean (standard deviation) over {arguments.replications} replications [the paper's]"
    show(title, table_one(figures))
    draw_box_plots(figures, arguments.figure)
    print(f"\nBox plots are in {arguments.figure}, and every figure in {CACHE}/simulation.parquet.")


if __name__ == "__main__":
    main()

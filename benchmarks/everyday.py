"""The runs of an ordinary day, each as a whole process, beside another checkout and two peers.

    python -m benchmarks.everyday [--peer CHECKOUT] [--weekly FILE] [--libraries PYTHON]
                                  [--only small,nothing,adjustment,demo,weekly] [--rounds 3]

    small        A first run on 1,830 synthetic rows of 60 months.
    nothing      The same command again, with nothing to do.
    adjustment   The same with one new adjustment.
    demo         `dtrs demo`.
    weekly       FILE by week, with its columns feature, display and tpr as drivers.

Checkouts take turns, after a run each that compiles the kernels. The three short runs give the
median of their rounds. PYTHON has statsforecast, mlforecast and LightGBM. Keep it apart from dtrs's
own: with mlforecast comes scikit-learn, which LightGBM would then import in every run.
"""

import argparse
import sys
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.sample import measured, measured_command

HERE = Path(__file__).parents[1]
SHORT_RUNS = ("small", "nothing", "adjustment")
RUNS = (*SHORT_RUNS, "demo", "weekly")
DRIVERS = "feature,display,tpr"
ADJUSTMENT = "action,store,product,first,last,value\nscale,s0,p0,2025-02,2025-03,1.2\n"


def small_sales() -> pl.DataFrame:
    """Return 30 seasonal items of 60 months, and one that was launched halfway."""
    store, product, month = np.indices((5, 7, 60)).reshape(3, -1)
    season = 1 + 0.3 * np.cos(2 * np.pi * (month / 12 + product / 7))
    rate = 20 * (1 + store / 2) * (1 + product / 2) * season
    sales = pl.DataFrame(
        {
            "store": [f"s{number}" for number in store],
            "product": [f"p{number}" for number in product],
            "date": [date(2020 + number // 12, number % 12 + 1, 1) for number in month],
            "units": np.random.default_rng(0).poisson(rate),
        }
    )
    return sales.filter((product < 6) | ((store == 0) & (month >= 30)))


def commands(folder: Path, weekly: Path | None) -> dict[str, list[Any]]:
    """Write the inputs into `folder`, and return the words of each run."""
    small_sales().write_csv(folder / "small.csv")
    (folder / "adjustment.csv").write_text(ADJUSTMENT)
    small = ["run", folder / "small.csv"]
    return {
        "small": small,
        "nothing": small,
        "adjustment": [*small, "--adjustments", folder / "adjustment.csv"],
        "demo": ["demo"],
        "weekly": ["run", weekly, "--period", "week", "--drivers", DRIVERS],
    }


def in_turn(
    words: dict[str, list[Any]], runs: list[str], checkouts: dict[str, Path]
) -> Iterator[dict]:
    """Have each checkout do the `runs`, one after the other, in a new workspace."""
    for name, checkout in checkouts.items():
        with TemporaryDirectory() as scratch:
            for run in runs:
                figures = measured([*words[run], "--workspace", Path(scratch, "work")], checkout)
                yield {"run": run, "program": name, **figures}


def of_libraries(python: Path, run: str, sales: Path) -> Iterator[dict]:
    for library in ("statsforecast", "mlforecast"):
        command = [python, HERE / "benchmarks/nixtla.py", library, sales, DRIVERS]
        yield {"run": run, "program": library, **measured_command(command)}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--peer", type=Path)
    parser.add_argument("--weekly", type=lambda text: Path(text).resolve())
    parser.add_argument("--libraries", type=Path)
    parser.add_argument("--only", type=lambda text: text.split(","))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--warm", action="store_true", help="the kernels are compiled already")
    options = parser.parse_args()
    runs = options.only or [run for run in RUNS if run != "weekly" or options.weekly]
    if not set(runs) <= set(RUNS) or ("weekly" in runs and not options.weekly):
        sys.exit(f"--only takes {', '.join(RUNS)}, and weekly needs --weekly FILE.")
    checkouts = {"dtrs": HERE} | ({"peer": options.peer} if options.peer else {})

    # The later short runs start from the first one's workspace.
    short = [run for run in SHORT_RUNS if run == "small" or run in runs]
    sequences = [short] if set(runs) & set(short) else []
    sequences += [[run] for run in runs if run not in SHORT_RUNS]
    readings = []
    with TemporaryDirectory() as scratch:
        words = commands(Path(scratch), options.weekly)
        for sequence in sequences:
            first = sequence[0]
            if not options.warm:
                list(in_turn(words, [first], checkouts))
            for _ in range(options.rounds if first == "small" else 1):
                readings += in_turn(words, sequence, checkouts)
                if options.libraries and first != "demo":
                    readings += of_libraries(options.libraries, first, words[first][1])

    table = pl.DataFrame(readings).group_by("run", "program", maintain_order=True).median()
    if options.peer:
        times = pl.col("seconds", "CPU seconds")
        of_peer = times.filter(pl.col("program") == "peer").first().over("run")
        table = table.with_columns((times / of_peer).name.suffix(" / peer's"))
    show("Whole processes", table.sort(pl.col("run").cast(pl.Enum(RUNS)), maintain_order=True))


if __name__ == "__main__":
    main()

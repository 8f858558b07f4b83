"""How near the three costliest loops of `auto` come to the limits of one core.

    python -m benchmarks.loops

They are timed inside a fit to synthetic rows with prices and drivers. Work is counted in multiplies
or multiply-adds of four numbers, and bytes are those of a call's arguments.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import polars as pl

from benchmarks.panels import show
from benchmarks.sample import panel, seconds
from dtrs_model import Forecaster
from dtrs_model.auto.regression import windows
from dtrs_model.auto.state_space import kalman
from dtrs_model.auto.state_space.filter import STATES
from dtrs_model.common.compiling import kernel
from dtrs_model.common.simd import LANES, WIDTH, filled, total
from dtrs_model.solver import kernels
from dtrs_pipeline.readers.panel.drivers import IRI_DRIVERS

STEPS, COPIED = 10**8, 2**26


@kernel
def _multiply_adds(steps: int, size: float) -> float:
    a, b, c, factor = filled(1.0), filled(2.0), filled(3.0), filled(size)
    for _ in range(steps):
        a, b, c = a * factor + factor, b * factor + factor, c * factor + factor
    return total(a + b + c)


def _smoothing(series: Any, recency: Any, decay: Any, priors: Any, *more: Any) -> tuple[int, int]:
    """Four priors take 14 for each state, 8 for each of 24 runs of seasons, and 90 more."""
    points = len(recency)
    groups = len(priors) * priors.shape[-1] // LANES
    return points, points * groups * (14 * STATES + 8 * 24 + 90)


def _solver(starts: Any, slot: Any, index: Any, *more: Any) -> tuple[int, int]:
    rows, strips, modes = len(slot), len(more[-1]), len(index)
    by_cell = (len(starts) - 1) * (modes**2 - 1)
    return rows, (2 * rows + strips * (2 * rows + by_cell)) * WIDTH // LANES


def _regression(starts: Any, group: Any, bucket: Any, design: Any, *more: Any) -> tuple[int, int]:
    rows, vectors = design.shape[1], -(-len(design) // LANES)
    return rows, rows * vectors * (3 + LANES * (vectors + 1) // 2)


LOOPS = {
    "Kalman smoothing": (kalman, "_smooth", _smoothing),
    "The solver's sums": (kernels, "block_sums", _solver),
    "The price regression": (windows, "_accumulate", _regression),
}


def _bytes_in(value: Any) -> int:
    if isinstance(value, tuple):
        return sum(map(_bytes_in, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0


def timed(loop: Callable[..., Any], count: Callable[..., Any], sums: np.ndarray) -> Any:
    def call(*arguments: Any) -> Any:
        began, result = time.perf_counter(), loop(*arguments)
        sums[:] += [time.perf_counter() - began, *count(*arguments), _bytes_in(arguments)]
        return result

    return call


def main() -> None:
    recent = pl.col("date") > pl.max("date").dt.offset_by("-5y")
    sales = panel(0.1).filter(recent, pl.col("product").hash() % 4 == 0).collect()
    sales = sales.with_columns(**IRI_DRIVERS)
    forecaster = Forecaster(drivers=list(IRI_DRIVERS), n_jobs=1)
    tuning = forecaster.tune(sales.filter(pl.col("store").hash() % 20 == 0))
    forecaster.fit(sales, tuning)  # Loads the kernels.
    sums = {name: np.zeros(4) for name in LOOPS}
    with ExitStack() as patches:
        for name, (module, loop, count) in LOOPS.items():
            watched = timed(getattr(module, loop), count, sums[name])
            patches.enter_context(mock.patch.object(module, loop, watched))
        forecaster.fit(sales, tuning)

    source, target = np.ones((2, COPIED))
    adding, copying = seconds(
        lambda: _multiply_adds(STEPS, 0.5), lambda: np.copyto(target, source), repeats=3
    )
    peak, bandwidth = STEPS * 3 * WIDTH / LANES / adding, 2 * source.nbytes / copying
    print(f"One core: {peak * 2 * LANES / 1e9:.0f} GFLOP/s and {bandwidth / 1e9:.0f} GB/s")
    table = pl.DataFrame(
        {"loop": name, "seconds": taken, "ns a row": taken / rows * 1e9}
        | {"of the arithmetic": work / taken / peak, "of the bandwidth": size / taken / bandwidth}
        for name, (taken, rows, work, size) in sums.items()
    )
    show(f"{len(sales):,} synthetic rows", table)


if __name__ == "__main__":
    main()

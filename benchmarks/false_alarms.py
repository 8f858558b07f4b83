"""How often `score` calls a gain beyond chance when two synthetic forecasts are equally good.

    python -m benchmarks.false_alarms [TRIALS]

Beside it stands a paired t-test on the rows. The last two columns are for a forecast whose errors
are truly a quarter larger, and twice as large.
"""

import sys
from datetime import date

import numpy as np
import polars as pl
from scipy.stats import ttest_1samp

from dtrs_model import score

# The axes are trial, origin, horizon, store and product. A shock varies along those that it names.
SHOCKS = {
    "nothing": [],
    "a period": ["oh"],
    "an origin": ["o"],
    "a product": ["p"],
    "all of those, and a store": ["oh", "o", "p", "s", "op"],
}


def synthetic_trials(
    trials: int, origins: int, shocks: list[str], worse: float = 1, step: int = 4
) -> pl.DataFrame:
    """Return backtests of 6 stores and 10 products, in which the errors of `other` are `worse`."""
    random = np.random.default_rng(0)
    shape = (trials, origins, 4, 6, 10)
    trial, origin, ahead, store, product = np.indices(shape)
    week = origin * step + ahead

    def draw(axes: str) -> np.ndarray:
        if axes == "oh":
            return random.normal(size=(trials, week.max() + 1))[trial, week]
        sizes = [n if axis in f"t{axes}" else 1 for axis, n in zip("tohsp", shape, strict=True)]
        return random.normal(size=sizes)

    def errors() -> np.ndarray:
        return 0.15 * draw("ohsp") + sum(0.07 * draw(axes) for axes in shocks)

    level = 50 * np.exp(draw("p") + 0.3 * draw("s"))
    # What neither forecast can foresee.
    units = level * (1 + 0.1 * draw("oh"))
    columns = {"trial": trial, "store": store, "product": product, "units": units}
    columns |= {"forecast": level * (1 + errors()), "other": level * (1 + worse * errors())}
    start = np.datetime64(date(2024, 1, 1))
    columns |= {"origin": start + 7 * origin * step, "date": start + 7 * (week + 1)}
    return pl.DataFrame({name: values.ravel() for name, values in columns.items()})


def alarm_rate(rows: pl.DataFrame) -> float:
    """Return the share of trials in which the gain is called beyond chance."""
    scores = score(rows, by=["trial"]).filter(grouping="trial", method="other")
    return scores["beyond_chance"].sum() / len(scores)


def row_by_row_rate(rows: pl.DataFrame) -> float:
    """Return the same for a test that takes the rows as independent."""
    lead = (rows["other"] - rows["units"]).abs() - (rows["forecast"] - rows["units"]).abs()
    by_trial = lead.to_numpy().reshape(rows["trial"].n_unique(), -1)
    return float((ttest_1samp(by_trial, 0, axis=1).pvalue < 0.05).mean())


def main(trials: int = 1000) -> None:
    print("origins, step, errors shared by, false alarms, row by row, found at 1.25, found at 2")
    for origins, step in ((2, 4), (4, 4), (12, 1)):
        for name, shocks in SHOCKS.items():
            equal, *worse = (
                synthetic_trials(trials, origins, shocks, w, step) for w in (1, 1.25, 2)
            )
            rates = (alarm_rate(equal), row_by_row_rate(equal), *map(alarm_rate, worse))
            print(origins, step, name, *(f"{rate:.1%}" for rate in rates), sep=", ")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""`auto`, with its tuning given, against the LightGBM peer: a fit, and a forecast of a year.

    python -m benchmarks.auto_speed [--scale 0.1]

Needs the `benchmark` extra. Both start from a Polars table in memory.
"""

import polars as pl

from benchmarks import peers
from benchmarks.panels import show
from benchmarks.sample import panel, parser_with_scale, seconds
from dtrs_model import Forecaster, score
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import Layout

THREADS = 2


def main() -> None:
    sales = panel(parser_with_scale(__doc__).parse_args().scale).collect()
    earlier = pl.col("date") <= MONTHS.date_of(sales["date"].max(), -12)
    history = sales.filter(earlier)
    hidden = sales.filter(~earlier)
    forecaster = Forecaster(n_jobs=THREADS)
    layout = Layout.of(sales.columns, {})
    tuning = forecaster.tune(history)
    forecasts = []
    taken = seconds(
        lambda: forecasts.append(forecaster.fit(history, tuning).predict(hidden)["forecast"]),
        lambda: forecasts.append(peers.lightgbm(history, hidden, layout, THREADS)),
    )
    errors = [score(hidden.select("units", forecast=each))["wape"][0] for each in forecasts]
    table = pl.DataFrame({"method": ["auto", "lightgbm"], "seconds": taken, "wape": errors})
    show(
        f"{len(history):,} synthetic rows",
        table.with_columns(over_auto=table["seconds"] / taken[0]),
    )


if __name__ == "__main__":
    main()

"""The peers: statsforecast's AutoETS for each series, and one LightGBM model over all series."""

import numpy as np
import polars as pl

from dtrs_model.evaluation.baselines import Baselines
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import Layout

LEAST_ETS_MONTHS = 12
LOOKBACKS = (1, 3, 12, 1200)
TRAINING_ORIGINS, ORIGIN_STEP = 24, 2


def auto_ets(history: pl.DataFrame, rows: pl.DataFrame, layout: Layout) -> np.ndarray:
    """Fit each offer with a year of rows, gaps interpolated. Others keep their 12-month mean."""
    from statsforecast.models import AutoETS

    forecast = Baselines(history, layout).recent_mean(rows, 12).to_numpy().copy()
    history, rows = _rates(history), _rates(rows).with_row_index()
    origin = history["month"].max()
    series = history.sort("month").group_by(layout.ids).agg("month", "rate")
    wanted = rows.group_by(layout.ids).agg("index", "exposure", ahead=pl.col("month") - origin)
    for offer in series.join(wanted, on=layout.ids).iter_rows(named=True):
        if len(offer["month"]) >= LEAST_ETS_MONTHS:
            rates = np.interp(range(offer["month"][0], origin + 1), offer["month"], offer["rate"])
            ahead = np.array(offer["ahead"])
            with np.errstate(all="ignore"):
                path = AutoETS(season_length=12).forecast(rates, int(ahead.max()))["mean"]
            forecast[offer["index"]] = path[ahead - 1].clip(0) * offer["exposure"]
    return forecast


def lightgbm(
    history: pl.DataFrame, rows: pl.DataFrame, layout: Layout, threads: int = 2
) -> np.ndarray:
    """Learn from earlier origins how rates relate to recent means at several levels (Tweedie)."""
    import lightgbm as lgb

    both = pl.concat([_rates(history), _rates(rows)])
    both = both.with_columns(pl.col(*layout.ids, *layout.labels).rank("dense"))
    history, rows = both[: len(history)], both[len(history) :]
    first, last = history["month"].min(), history["month"].max()
    horizon, month = rows["month"].max() - last, pl.col("month")
    origins = range(last - 1, first + 1, -ORIGIN_STEP)[:TRAINING_ORIGINS]
    lessons = pl.concat(
        _features(
            history.filter(month <= origin),
            history.filter(month.is_between(origin + 1, origin + horizon)),
            layout,
        )
        for origin in origins
    )
    kinds = [name for name in ("product", "promotion", "category") if name in both.columns]
    inputs = [*kinds, *(name for name in lessons.columns if name.startswith("x_"))]
    dataset = lgb.Dataset(
        lessons[inputs].to_numpy(),
        label=(lessons["rate"].clip(0) / lessons["scale"]).to_numpy(),
        weight=(lessons["exposure"] * lessons["scale"] ** 0.8).to_numpy(),
        categorical_feature=list(range(len(kinds))),
    )
    options = {
        "objective": "tweedie",
        "tweedie_variance_power": 1.2,
        "learning_rate": 0.05,
        "num_leaves": 63,
        "min_data_in_leaf": 50,
        "num_threads": threads,
        "verbose": -1,
    }
    future = _features(history, rows, layout)
    relative = lgb.train(options, dataset, num_boost_round=250).predict(future[inputs].to_numpy())
    return relative * (future["scale"] * future["exposure"]).to_numpy()


def _rates(table: pl.DataFrame) -> pl.DataFrame:
    if "exposure" not in table.columns:
        table = table.with_columns(exposure=1.0)
    return table.with_columns(month=MONTHS.numbers(), rate=pl.col("units") / pl.col("exposure"))


def _features(past: pl.DataFrame, rows: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """Add the inputs x_..., with rates relative to each row's `scale`."""
    origin, rate, month = past["month"].max(), pl.col("rate"), pl.col("month")
    levels = [
        layout.ids,
        ["store", "product"],
        ["product", "promotion"],
        ["product"],
        ["store", "category"],
        ["category", "promotion"],
    ]
    for n, level in enumerate(levels):
        keys = [name for name in level if name in past.columns]
        means = {f"r_{n}_{k}": rate.filter(month > origin - k).mean() for k in LOOKBACKS}
        if n == 0:
            means["x_rows"] = pl.len()
        if not keys:
            rows = rows.join(past.select(**means), how="cross", maintain_order="left")
            continue
        rows = rows.join(past.group_by(keys).agg(**means), keys, "left", maintain_order="left")
        if n in (0, 1, 3):
            year_ago = past.filter(month > origin - 12).group_by(*keys, month + 12)
            year_ago = year_ago.agg(rate.mean().alias(f"r_{n}_year"))
            rows = rows.join(year_ago, [*keys, "month"], "left", maintain_order="left")
    known = ("r_0_12", "r_0_1200", "r_1_12", "r_1_1200", "r_2_1200", "r_3_1200", "r_5_1200")
    scale = 1 + pl.coalesce(*known, past["rate"].mean())
    return rows.select(
        *layout.ids,
        *layout.labels,
        "rate",
        "exposure",
        "x_rows",
        (pl.col("^r_.*$") / scale).name.prefix("x_"),
        scale=scale,
        x_scale=scale,
        x_ahead=month - origin,
        x_season=month % 12,
        x_exposure="exposure",
    )

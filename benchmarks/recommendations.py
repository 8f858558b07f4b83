"""Which products will a store or customer buy for the first time in the next three months?

    python -m benchmarks.recommendations lists PANEL.parquet ... [--ablate]
    python -m benchmarks.recommendations race PANEL.parquet
    python -m benchmarks.recommendations race --synthetic 10000000
    python -m benchmarks.recommendations memory

A panel has monthly sales in the standard columns. `lists` scores `Forecaster.recommend` beside
best-sellers, on the last quarter and on the one that starts two months earlier. `race` times
`DTRS(feedback="implicit")` against the ALS of the package `implicit`, on one thread each.
`memory` gives the peak of its arrays, as synthetic events and members double.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl
from scipy import sparse
from threadpoolctl import threadpool_limits

from benchmarks.panels import show
from dtrs_model import DTRS, Columns, ConvergenceWarning, Forecaster, score_ranking
from dtrs_model.decisions.assortment.recommendations import Recommender
from dtrs_model.decisions.assortment.signals import SIGNALS
from dtrs_model.panel.calendar import MONTHS

ITEM = ["store", "product"]
TOP = 20
QUARTER = 3
KINDS = dict.fromkeys(name.split(",")[0] for name in SIGNALS)
ABLATIONS = ["subgroups", *(kind for kind in KINDS if kind != "best-sellers")]
# Both racers have this rank, and fade their events alike.
RANK = 64
HALF_LIFE_DAYS = 180
# Each racer chooses a ridge and a confidence among three, on the last quarter of its history.
PEER_SETTINGS = [(10, 2), (30, 3), (100, 8)]
OUR_SETTINGS = [(10, 0.25), (10, 0.5), (10, 1)]
# The choice is made on so many events' customers at most, to save time.
TUNING_EVENTS = 1_000_000
OUR_ITERATIONS = [2, 3, 4, 6, 8, 12, 16]
SCORED_STORES = 10_000
MEMORY_EVENTS = [500_000, 1_000_000, 2_000_000, 4_000_000]


def window(sales: pl.DataFrame, spare_months: int = 0) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return a history, and the units of the known stores' and products' first purchases."""
    months = sales["date"].unique().sort()
    start = len(months) - QUARTER - spare_months
    history = sales.filter(pl.col("date") < months[start])
    later = sales.filter(pl.col("date").is_between(months[start], months[start + QUARTER - 1]))
    firsts = later.filter(pl.col("units") > 0).group_by(ITEM).agg(pl.sum("units"))
    firsts = firsts.join(history.filter(pl.col("units") > 0), ITEM, "anti")
    for mode in ITEM:
        firsts = firsts.join(history, mode, "semi")
    return history, firsts


def best_sellers(history: pl.DataFrame, measure: pl.Expr) -> pl.DataFrame:
    """List for each store the last quarter's best-sellers that it has not had."""
    recent = history.filter(pl.col("date") >= history["date"].unique().sort()[-QUARTER])
    products = recent.group_by("product").agg(sold=measure).sort("sold", "product", descending=True)
    lists = history.select("store").unique().join(products.head(2000), how="cross")
    lists = lists.join(history, ITEM, "anti").sort("store", "sold", "product", descending=True)
    lists = lists.with_columns(rank=pl.int_range(1, pl.len() + 1).over("store"))
    return lists.filter(pl.col("rank") <= TOP).select("rank", *ITEM)


def ndcg(lists: pl.DataFrame, firsts: pl.DataFrame) -> float:
    return score_ranking(lists, firsts, "product", ["store"])["ndcg"].item()


def score_lists(path: Path, ablate: bool) -> Iterator[tuple[dict, pl.DataFrame]]:
    """Yield each window's scores, and its lists with whether each product was `taken`."""
    for spare_months in (2, 0):
        history, firsts = window(pl.read_parquet(path), spare_months)
        forecaster = Forecaster(horizon=QUARTER).fit(history)
        began = time.process_time()
        by_affinity = forecaster.recommend(top=TOP, by="affinity")
        scores = {
            "panel": path.stem,
            "CPU seconds": time.process_time() - began,
            "NDCG": ndcg(by_affinity, firsts),
            "of best-sellers": ndcg(best_sellers(history, pl.len()), firsts),
            "units": forecaster.recommend(top=TOP).join(firsts, ITEM)["units"].sum(),
            "best-sellers' units": best_sellers(history, pl.sum("units"))
            .join(firsts, ITEM)["units"]
            .sum(),
        }
        for part in ABLATIONS * ablate:
            lists = Recommender(forecaster.fitted, (part,)).recommend(None, TOP, "affinity")
            scores[f"without {part}"] = ndcg(lists, firsts)
        taken = by_affinity.join(firsts, ITEM, "left")
        yield scores, taken.select("adoption", taken=pl.col("units").is_not_null())


def show_lists(paths: list[Path], ablate: bool) -> None:
    for path in paths:
        scores, lists = zip(*score_lists(path, ablate), strict=True)
        means = (
            pl.DataFrame(scores)
            .drop("panel")
            .mean()
            .with_columns(pl.col("^(NDCG|of|without).*$") * 100)
        )
        show(
            f"{path.stem}, the mean of two windows (NDCG in percent)",
            means.unpivot(variable_name="measure"),
        )
        decile = (pl.col("adoption").rank("ordinal") - 1) * 10 // pl.len() + 1
        deciles = pl.concat(lists).group_by(decile=decile).mean().sort("decile")
        show("Adoption by decile", deciles.with_columns(ratio=pl.col("adoption") / pl.col("taken")))


def synthetic_events(count: int, seed: int = 0) -> pl.DataFrame:
    """Draw a year of events, with a customer for every 40 and a product for every 500.

    Each customer has two of 40 tastes, and buys four fifths within them. Within a taste, and among
    customers, frequencies are lognormal. Nothing changes over time, so trends cannot help.
    """
    random = np.random.default_rng(seed)
    tastes = 40
    stores = count // 40
    per_taste = count // 500 // tastes

    def draw(members: int, sd: float) -> np.ndarray:
        weights = random.lognormal(0, sd, members)
        return random.choice(members, count, p=weights / weights.sum())

    store = draw(stores, 0.8)
    taste = random.integers(tastes, size=(stores, 2))[store, random.integers(2, size=count)]
    taste = np.where(random.random(count) < 0.8, taste, random.integers(tastes, size=count))
    months = pl.Series([MONTHS.date(12 * 2024 + month) for month in range(12)])
    events = {"store": store, "product": taste * per_taste + draw(per_taste, 1.2), "units": 1}
    return pl.DataFrame(events).with_columns(date=months.gather(random.integers(12, size=count)))


def peer_lists(
    history: pl.DataFrame, stores: pl.Series, ridge: float, confidence: float
) -> tuple[pl.DataFrame, float]:
    """Return the lists of the peer's default 15 iterations, and the seconds from table to fit."""
    from implicit.cpu.als import AlternatingLeastSquares

    began = time.process_time()
    ids = [history[mode].unique().sort() for mode in ITEM]
    codes = [
        history[members.name].replace_strict(members, np.arange(len(members), dtype=np.int32))
        for members in ids
    ]
    age = (history["date"].max() - history["date"]).dt.total_days().to_numpy()
    weights = 0.5 ** (age / HALF_LIFE_DAYS)
    bought = sparse.csr_matrix(
        (weights, [code.to_numpy() for code in codes]), dtype=np.float32
    ).sqrt()
    model = AlternatingLeastSquares(RANK, ridge, confidence, num_threads=1, random_state=0)
    model.fit(bought, show_progress=False)
    seconds = time.process_time() - began
    asked = ids[0].search_sorted(stores).to_numpy()
    products, _ = model.recommend(asked, bought[asked], N=TOP)
    store, rank = np.indices(products.shape).reshape(2, -1)
    columns = [stores.gather(store), pl.Series("rank", rank + 1), ids[1].gather(products.ravel())]
    return pl.DataFrame(columns), seconds


def our_lists(
    history: pl.DataFrame, stores: pl.Series, penalty: float, confidence: float, iterations: int = 8
) -> tuple[pl.DataFrame, float]:
    """Like `peer_lists`."""
    options = {"confidence": confidence, "half_life": HALF_LIFE_DAYS}
    model = DTRS(RANK, penalty, max_iter=iterations, n_jobs=1, feedback="implicit", **options)
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model.fit(history, Columns(dict.fromkeys(ITEM)))
    seconds = time.process_time() - began
    return model.recommend(stores.to_frame(), "product", TOP), seconds


def scored_stores(firsts: pl.DataFrame) -> pl.Series:
    return firsts["store"].unique().sort().shuffle(seed=0).head(SCORED_STORES)


def race(sales: pl.DataFrame) -> None:
    """Tuning also loads both racers' compiled code, which is therefore not timed."""
    history, firsts = window(sales)
    stores = scored_stores(firsts)
    step = len(history) // TUNING_EVENTS + 1
    earlier, validation = window(history.filter(pl.col("store").rank("dense") % step == 0))

    def tuned(lists: Callable, choices: list[tuple[float, float]]) -> tuple[float, float]:
        asked = scored_stores(validation)
        return max(choices, key=lambda choice: ndcg(lists(earlier, asked, *choice)[0], validation))

    theirs = tuned(peer_lists, PEER_SETTINGS)
    ours = tuned(our_lists, OUR_SETTINGS)
    lists, seconds = peer_lists(history, stores, *theirs)
    target = ndcg(lists, firsts)
    rows = [(f"implicit {theirs}", 15, seconds, target)]
    for iterations in OUR_ITERATIONS:
        lists, seconds = our_lists(history, stores, *ours, iterations)
        rows.append((f"DTRS {ours}", iterations, seconds, ndcg(lists, firsts)))
        if rows[-1][-1] >= target:
            break
    table = pl.DataFrame(rows, ["model", "iterations", "CPU seconds", "NDCG %"], orient="row")
    show(f"{len(history):,} events", table.with_columns(pl.col("NDCG %") * 100))


def memory(count: int) -> dict:
    """Fit to so many events, and make 1,000 lists. Only NumPy's arrays are counted."""
    events = synthetic_events(count)
    tracemalloc.start()
    our_lists(events, events["store"].unique().head(1000), *OUR_SETTINGS[-1], iterations=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stores, products = (events[mode].n_unique() for mode in ITEM)
    sizes = {"events": count, "members": stores + products, "pairs": stores * products}
    return sizes | {"peak MB": peak / 1e6, "bytes an event": peak / count}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["lists", "race", "memory"])
    parser.add_argument("panels", type=Path, nargs="*")
    parser.add_argument("--ablate", action="store_true", help="fit again without each signal")
    parser.add_argument("--synthetic", type=int, metavar="EVENTS", help="race on so many events")
    given = parser.parse_args()
    if given.what == "lists":
        show_lists(given.panels, given.ablate)
        return
    if given.what == "memory":
        # The first fit also loads the compiled code.
        rows = [memory(count) for count in (MEMORY_EVENTS[0], *MEMORY_EVENTS)][1:]
        show("Memory", pl.DataFrame(rows))
        return
    with threadpool_limits(1):
        for path in given.panels:
            race(pl.read_parquet(path))
        if given.synthetic:
            # Three quarters of them are the history.
            race(synthetic_events(given.synthetic * 4 // 3))


if __name__ == "__main__":
    main()

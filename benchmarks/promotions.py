"""Past deals and chosen calendars, beside the rules that a planner would otherwise follow.

    python -m benchmarks.promotions past      synthetic: the sign of each past deal's margin
    python -m benchmarks.promotions choice    synthetic: the true gain and the time of a choice
    python -m benchmarks.promotions real FILE

FILE has weekly sales with `price`, `base_price`, `feature` and `display`.
"""

import argparse
import time
import warnings
from datetime import date, timedelta
from itertools import combinations, product
from pathlib import Path

import numpy as np
import polars as pl

from dtrs_model import DataWarning, Forecaster
from dtrs_model.common.arrays import Floats

ITEM = ["store", "product"]
START = date(2021, 1, 4)
STORES = 20
PRODUCTS = 26
NESTS = 4
WEEKS = 130
AHEAD = 13
DEPTHS = (0.1, 0.2, 0.3)
MOST_PER_WEEK = 3
# Real sales have no costs, so they are taken to be this share of the regular price.
COST_SHARE = 0.7
MARGIN = pl.col("units") * (pl.col("price") - pl.col("cost"))


class Market:
    """Shoppers choose by a nested logit, and buy less in the week after a cut."""

    def __init__(self, seed: int) -> None:
        self.random = random = np.random.default_rng(seed)
        self.nest = random.integers(NESTS, size=PRODUCTS)
        self.liking = random.lognormal(-3, 0.5, PRODUCTS) * random.lognormal(0, 0.3, (STORES, 1))
        self.visitors = random.uniform(2000, 6000, (STORES, 1))
        self.regular = random.uniform(1.5, 6, PRODUCTS)
        self.cost = self.regular * random.uniform(0.35, 0.7, PRODUCTS)
        self.funding = random.uniform(0.2, 1, PRODUCTS)
        self.cuts = random.choice([0, *DEPTHS], (WEEKS, PRODUCTS), p=[0.85, 0.05, 0.05, 0.05])
        self.cuts[-1] = 0
        means = self.units(self.cuts).ravel()
        units = random.poisson(means * random.lognormal(0, 0.1, len(means)))
        self.sales = self.rows(self.cuts, 0).with_columns(units=units)
        self.forecaster = Forecaster(period="week", horizon=AHEAD, n_jobs=1).fit(self.sales)

    def units(self, cuts: Floats) -> Floats:
        """Return (weeks, stores, products) means."""
        appeal = self.liking * (1 - cuts[:, None]) ** -3.5
        of_nest = appeal @ np.eye(NESTS)[self.nest]
        share = appeal / of_nest[..., self.nest] ** 0.4 / (1 + (of_nest**0.6).sum(-1)[..., None])
        share[1:] *= 1 - 0.2 * cuts[:-1, None]
        return self.visitors * share

    def margins(self, cuts: Floats) -> Floats:
        """Return each store's margin over all weeks."""
        each = self.regular * (1 - (1 - self.funding) * cuts) - self.cost
        return (self.units(cuts) * each[:, None]).sum(axis=(0, 2))

    def rows(self, cuts: Floats, first: int) -> pl.DataFrame:
        week, store, item = np.indices((len(cuts), STORES, PRODUCTS)).reshape(3, -1)
        discount = self.regular[item] * cuts[week, item]
        columns = {
            "store": store.astype(str),
            "product": item.astype(str),
            "date": np.datetime64(START) + 7 * (first + week),
            "price": self.regular[item] - discount,
            "base_price": self.regular[item],
            "cost": self.cost[item] - self.funding[item] * discount,
        }
        return pl.DataFrame(columns)


def plain_changes(sales: pl.DataFrame, is_deal: pl.Expr, runs: pl.DataFrame) -> pl.DataFrame:
    """Add to `runs` their `plain_units`, and their margin less that of such a baseline.

    The baseline is the mean of the weeks without a deal, within 13 weeks on either side.
    """

    def nearby(figure: pl.Expr) -> pl.Expr:
        return (
            pl.when(~is_deal).then(figure).rolling_mean(27, min_samples=1, center=True).over(ITEM)
        )

    rows = sales.sort(*ITEM, "date").with_columns(
        plain_units=nearby(pl.col("units")), plain_change=MARGIN - nearby(MARGIN)
    )
    starts = runs.select(*ITEM, "first").sort("first")
    rows = rows.filter(is_deal).sort("date")
    rows = rows.join_asof(starts, left_on="date", right_on="first", by=ITEM, check_sortedness=False)
    sums = rows.drop_nulls("plain_units").group_by(*ITEM, "first").agg(pl.sum("^plain_.*$"))
    return runs.join(sums, [*ITEM, "first"], maintain_order="left")


def past(seed: int) -> dict[str, float]:
    market = Market(seed)
    runs = market.forecaster.past_promotions(market.sales)
    runs = plain_changes(market.sales, pl.col("price") < pl.col("base_price"), runs)
    true = {}
    for item, first, last in runs.select("product", "first", "last").unique().rows():
        start, end = ((day - START).days // 7 for day in (first, last))
        near = market.cuts[max(start - 1, 0) : end + 2]
        without = near.copy()
        without[min(start, 1) : min(start, 1) + end - start + 1, int(item)] = 0
        true[item, first] = market.margins(near) - market.margins(without)
    paid = np.array([true[p, day][int(s)] > 0 for s, p, day in runs[*ITEM, "first"].rows()])
    right = {name: runs[name].to_numpy() > 0 for name in ("margin_change", "plain_change")}
    return {"paid": paid.mean()} | {name: (said == paid).mean() for name, said in right.items()}


def choice(seed: int) -> dict[str, float]:
    market = Market(seed)
    forecaster = market.forecaster
    offered = list(product(range(AHEAD), range(PRODUCTS), DEPTHS))

    def cuts_of(numbers: list[int]) -> Floats:
        cuts = np.zeros((AHEAD + 1, PRODUCTS))
        for week, item, depth in (offered[n] for n in numbers):
            cuts[week, item] = depth
        return cuts

    def gain(numbers: list[int]) -> float:
        return float((market.margins(cuts_of(numbers)) - market.margins(cuts_of([]))).sum())

    plan = market.rows(cuts_of([])[:AHEAD], WEEKS)
    options = pl.concat(
        market.rows(np.full((1, PRODUCTS), depth), WEEKS + week)
        .filter(product=str(item))
        .with_columns(option=number)
        for number, (week, item, depth) in enumerate(offered)
    )
    began = time.process_time()
    table = forecaster.choose_promotions(options, plan, "margin", MOST_PER_WEEK, by_option=True)
    seconds = time.process_time() - began
    chosen = table.filter(outcome="chosen")

    # The rules go by the model's own forecast of each option alone, in the option's own rows.
    alone = pl.concat(
        forecaster.compare(plan.join(rows, [*ITEM, "date"], "semi"), rows)
        .select(pl.sum("difference", "margin_difference"))
        .with_columns(rows["option"][:1])
        for rows in options.partition_by("option")
    )

    def largest(column: str) -> list[int]:
        taken: dict[tuple[int, int], int] = {}
        for number in alone.sort(column, descending=True)["option"]:
            week, item, _ = offered[number]
            if sum(key[0] == week for key in taken) < MOST_PER_WEEK:
                taken.setdefault((week, item), number)
        return list(taken.values())

    best = chosen["option"].to_list()
    true = [gain(best) - gain([n for n in best if n != each]) for each in best]
    return {
        "options": len(offered),
        "seconds": seconds,
        "foretold": chosen["gain"].sum() / sum(true),
        "coverage": chosen.select(pl.lit(pl.Series(true)).is_between("lower_80", "upper_80"))
        .mean()
        .item(),
        "chosen": gain(best),
        "largest lifts": gain(largest("difference")),
        "largest own margins": gain(largest("margin_difference")),
        "gap to brute force": _gap_to_brute_force(market, plan, options, offered),
    }


def _gap_to_brute_force(
    market: Market, plan: pl.DataFrame, options: pl.DataFrame, offered: list[tuple[int, int, float]]
) -> float:
    """Return the share of the best calendar's gain in `demand` that is missed, among 7 options."""
    forecaster = market.forecaster
    richest = np.argsort(market.funding - market.cost / market.regular)[-4:]
    few = [
        n
        for n, (week, item, cut) in enumerate(offered)
        if week < 2 and item in richest and cut == 0.2
    ]
    options = options.filter(pl.col("option").is_in(few[:7]))

    def margin(numbers: tuple[int, ...]) -> float:
        rows = options.filter(pl.col("option").is_in(numbers)).drop("option")
        both = pl.concat([rows, plan]).unique([*ITEM, "date"], keep="first")
        return float(forecaster.demand(both)["margin"].sum())

    best = max(margin(each) for count in range(8) for each in combinations(few[:7], count))
    chosen = forecaster.choose_promotions(options, plan)["option"].drop_nulls().unique()
    return (best - margin(tuple(chosen))) / max(best - margin(()), 1e-9)


def real(path: Path) -> None:
    sales = pl.read_parquet(path).with_columns(cost=COST_SHARE * pl.col("base_price"))
    sales = sales.sort(*ITEM, "date")
    is_deal = (pl.col("price") < 0.98 * pl.col("base_price")) | (
        pl.col("feature") + pl.col("display") > 0
    )
    forecaster = Forecaster(period="week", drivers=["feature", "display"], n_jobs=1).fit(sales)
    runs = plain_changes(sales, is_deal, forecaster.past_promotions(sales))
    last_year = runs.filter(pl.col("first") > sales["date"].max() - timedelta(weeks=52))
    featured = last_year.filter(pl.col("promotion").str.contains("feature"))
    figures = pl.col("revenue_change", "margin_change", "plain_change")
    print(f"{len(featured):,} features of the last year. The share that gained:")
    print(featured.select((figures > 0).mean()))
    gain = (pl.col("units") - pl.col("usual_units")).sum()
    print(featured.select(pl.sum("rival_units", "later_units") / gain))

    # Quiet weeks are flagged as features, for a whole product at a time, and the model is refitted.
    is_quiet = ~(is_deal | is_deal.shift(1) | is_deal.shift(-1)).over(ITEM).fill_null(True)
    weeks = sales.select("product", "date").unique().sort("product", "date")
    drawn = weeks.sample(fraction=0.08, seed=0).to_struct().implode()
    sales = sales.with_columns(fake=is_quiet & pl.struct("product", "date").is_in(drawn))
    sales = sales.with_columns(pl.col("feature") + pl.col("fake"))
    runs = plain_changes(sales, is_deal, forecaster.fit(sales).past_promotions(sales))
    runs = runs.join(sales.filter("fake").select(*ITEM, first="date"), [*ITEM, "first"])
    print(f"{len(runs):,} features that never ran:")
    for name in ("usual_units", "plain_units"):
        error = runs["units"] - runs[name]
        gain = error.sum() / runs[name].sum()
        wape = error.abs().sum() / runs["units"].sum()
        print(f"  {name}: gain {gain:+.1%}, WAPE {wape:.1%}")
    within = ((runs["units"] - runs["usual_units"]).abs() < 2 * runs["std"]).mean()
    print(f"  within two std: {within:.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["past", "choice", "real"])
    parser.add_argument("file", type=Path, nargs="?")
    parser.add_argument("--markets", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", DataWarning)
    pl.Config(tbl_cols=-1, tbl_width_chars=160, float_precision=3)
    if arguments.what == "real":
        real(arguments.file)
    else:
        measure = past if arguments.what == "past" else choice
        print(pl.DataFrame([measure(seed) for seed in range(arguments.markets)]))


if __name__ == "__main__":
    main()

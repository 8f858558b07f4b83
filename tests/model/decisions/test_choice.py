"""The choice among options, against brute force over `demand` and against a known truth."""

from datetime import date
from itertools import combinations, product

import numpy as np
import polars as pl
import pytest

from dtrs_model import DataWarning, Forecaster, InputError
from dtrs_model.datasets import synthetic_sales
from dtrs_model.decisions.promotions import choice, search
from tests.support import shop
from tests.support.shop import deal, regular_plan, shop_model, week

KEYS = ["store", "product", "date"]


def options_of(*offered):
    """Each option is its fixed cost, and then its (week, product, cut) deals."""
    return pl.concat(
        deal(*each).with_columns(option=number, fixed_cost=float(fixed))
        for number, (fixed, *deals) in enumerate(offered)
        for each in deals
    )


MIXED = options_of(
    (0, (1, 0, 0.3)),
    (50, (1, 0, 0.15), (2, 0, 0.15)),
    (300, (1, 4, 0.3)),
    (0, (2, 4, 0.3)),
    (100, (1, 2, 0.3), (2, 1, 0.15)),
    (0, (2, 2, 0.15)),
)
MANY = options_of(*((40, each) for each in product((1, 2), range(shop.PRODUCTS), (0.15, 0.3))))


def chosen_of(*arguments, **options):
    plan = shop_model().choose_promotions(*arguments, **options)
    return sorted(plan["option"].drop_nulls().unique())


def worth(numbers, plan, measure, most):
    rows = MIXED.filter(pl.col("option").is_in(numbers))
    busiest = rows.group_by("date").agg(pl.n_unique("option"))["option"].max() or 0
    if rows[KEYS].is_duplicated().any() or busiest > (most or 9):
        return -np.inf
    fixed = rows.unique("option")["fixed_cost"].sum() * (measure == "margin")
    both = (
        rows if plan is None else pl.concat([rows, plan], how="diagonal").unique(KEYS, keep="first")
    )
    demand = shop_model().demand(both if len(both) else None)
    return demand["forecast" if measure == "units" else measure].sum() - fixed


@pytest.mark.filterwarnings("ignore:fixed_cost counts only")
@pytest.mark.parametrize(
    ("has_plan", "measure", "most"),
    [(True, "margin", None), (False, "margin", 1), (True, "units", 2), (True, "revenue", None)],
)
def test_the_choice_is_that_of_brute_force(has_plan, measure, most):
    plan = regular_plan() if has_plan else None
    subsets = [list(each) for count in range(7) for each in combinations(range(6), count)]
    best = max(subsets, key=lambda each: worth(each, plan, measure, most))
    # No deal of these raises revenue.
    assert bool(best) == (measure != "revenue")
    assert chosen_of(MIXED, plan, measure, most) == best


@pytest.mark.parametrize("by_formula", [False, True])
def test_a_gain_is_what_demand_loses_without_the_option(monkeypatch, by_formula):
    if by_formula:
        monkeypatch.setattr(choice, "MOST_CALENDARS", 1)
    table = shop_model().choose_promotions(MIXED, regular_plan(), by_option=True)
    chosen = table.filter(outcome="chosen")["option"].to_list()
    whole = worth(chosen, regular_plan(), "margin", None)
    for option, gain in table.filter(outcome="chosen")["option", "gain"].rows():
        rest = worth([each for each in chosen if each != option], regular_plan(), "margin", None)
        assert gain == pytest.approx(whole - rest, abs=60 if by_formula else 1e-3)
    assert table.select(pl.col("gain").is_between("lower_80", "upper_80", "none").all()).item()


def test_an_item_that_has_its_shelf_to_itself_loses_nothing_to_an_option(monkeypatch):
    monkeypatch.setattr(choice, "MOST_CALENDARS", 1)
    is_dominant = (pl.col("store") == "s3") & (pl.col("product") == "tea0")
    sales = shop.shop_sales().with_columns(pl.col("units") * (1 + 299 * is_dominant.cast(int)))
    forecaster = Forecaster(period="week", horizon=shop.AHEAD, n_jobs=1).fit(sales)
    option = deal(1, 2, 0.3).filter(store="s3").with_columns(option=pl.lit("a"))
    # With a second option, the gains are those of the formula.
    options = pl.concat([option, deal(4, 1, 0.3).with_columns(option=pl.lit("b"))])
    table = forecaster.choose_promotions(options, regular_plan(), "units", by_option=True)
    with_deal = regular_plan().update(option.drop("option"), KEYS)
    units = [forecaster.demand(plan)["forecast"].sum() for plan in (with_deal, regular_plan())]
    assert table.filter(option="a")["gain"].item() == pytest.approx(units[0] - units[1], rel=0.05)


@pytest.mark.parametrize("seed", range(8))
def test_the_local_search_finds_what_trying_everything_does(monkeypatch, seed):
    random = np.random.default_rng(seed)

    def option():
        first, tea, cut = random.integers(3), random.integers(6), random.choice([0.15, 0.3])
        deals = [(first + n, tea, cut) for n in range(random.integers(1, 3))]
        return random.uniform(0, 200), *deals

    options = options_of(*(option() for _ in range(11))).with_columns(pl.col("cost") / 2)
    monkeypatch.setattr(choice, "MOST_CALENDARS", 1)
    everything = chosen_of(options, regular_plan(), max_per_period=1 + seed % 3)
    monkeypatch.setattr(search, "MOST_FOR_ALL", 0)
    assert chosen_of(options, regular_plan(), max_per_period=1 + seed % 3) == everything


def true_gain(numbers):
    cuts = np.zeros((shop.AHEAD, shop.PRODUCTS))
    rows = MANY.filter(pl.col("option").is_in(numbers), store="s0")
    for day, tea, price, base in rows["date", "product", "price", "base_price"].rows():
        cuts[(day - week(shop.WEEKS)).days // 7, int(tea[3:])] = 1 - price / base
    return (shop.true_margin(cuts) - shop.true_margin(0 * cuts)).sum() - 40 * len(numbers)


def test_the_choice_truly_earns_more_than_the_largest_own_lifts():
    alone = MANY.with_columns(
        forecast=pl.concat(
            shop_model().predict(each)["forecast"] for each in MANY.partition_by("option")
        )
    )
    by_option = alone.group_by("option", "date").agg(pl.sum("forecast"))
    largest = by_option.sort("forecast").group_by("date").tail(2)["option"].to_list()
    gain = true_gain(chosen_of(MANY, regular_plan(), max_per_period=2))
    assert gain > max(1.5 * true_gain(largest), 0)


def test_the_answer_is_a_plan_with_the_rest_of_the_given_one():
    options = MIXED.filter(option=0).drop("base_price").to_pandas()
    plan = pl.from_pandas(shop_model().choose_promotions(options, regular_plan()))
    assert len(plan) == len(regular_plan())
    assert not plan["base_price"].has_nulls()
    gain = (
        shop_model().demand(plan)["margin"].sum()
        - shop_model().demand(regular_plan())["margin"].sum()
    )
    assert plan["gain"].drop_nulls().unique().item() == pytest.approx(gain)


def test_it_may_choose_none():
    dear = MIXED.with_columns(fixed_cost=1e6)
    assert shop_model().choose_promotions(dear).is_empty()
    assert set(shop_model().choose_promotions(dear, by_option=True)["outcome"]) == {"no gain"}
    assert shop_model().choose_promotions(dear, regular_plan())["option"].is_null().all()


def test_a_price_that_was_never_seen_is_never_chosen():
    options = options_of((0, (1, 5, 0.35)), (0, (1, 5, 0.3)))
    with pytest.warns(DataWarning, match="1 option.*outside those that their product has had"):
        table = shop_model().choose_promotions(options, maximize="units", by_option=True)
    assert table["option", "outcome"].rows() == [(1, "chosen"), (0, "price outside those seen")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop("option"), "option"),
        (lambda rows: rows.clear(), "no rows"),
        (lambda rows: pl.concat([rows, rows]), "share their option"),
        (lambda rows: rows.with_columns(fixed_cost=pl.int_range(pl.len())), "differ in fixed_cost"),
        (lambda rows: rows.with_columns(fixed_cost=pl.lit("high")), "Convert it to numbers"),
        (lambda rows: rows.with_columns(pl.col("date").dt.offset_by("-9w")), "lie in the past"),
        (lambda rows: rows.with_columns(pl.col("product") + "x"), "unknown product"),
    ],
)
@pytest.mark.filterwarnings("ignore::dtrs_model.DataWarning")
def test_faulty_options_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        shop_model().choose_promotions(change(MIXED))


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_without_costs_or_prices_it_says_what_can_be_maximized(preset):
    forecaster = Forecaster(preset, 3).fit(synthetic_sales())
    soup = {"store": "north", "product": "soup", "date": date(2025, 1, 1)}
    options = pl.DataFrame(soup | {"option": ["a", "b"], "promotion": ["deal", "none"]})
    with pytest.raises(InputError, match=r"[Mm]aximize (revenue or )?units"):
        forecaster.choose_promotions(options)
    assert forecaster.choose_promotions(options, maximize="units")["option"].to_list() == ["a"]


def test_a_deal_of_one_week_leaves_the_rest_of_the_month_to_the_plan():
    time = np.arange(130)
    promotion = np.where(time % 9 == 4, "flyer", "none")
    item = {"store": "s", "product": "p"}
    dates = [week(n) for n in time.tolist()]
    sales = pl.DataFrame(item | {"date": dates, "promotion": promotion})
    forecaster = Forecaster(horizon=3).fit(
        sales.with_columns(units=100 + 50 * (promotion == "flyer"))
    )
    item |= {"date": date(2024, 8, 1)}
    plan = pl.DataFrame(item | {"promotion": "none", "exposure": 4.0})
    options = pl.DataFrame(item | {"option": "a", "promotion": "flyer", "exposure": 1.0})
    chosen = forecaster.choose_promotions(options, plan, "units")
    assert chosen["promotion", "exposure"].rows() == [("flyer", 1.0), ("none", 3.0)]
    assert chosen["gain"][0] == pytest.approx(50, rel=0.2)

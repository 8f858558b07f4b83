"""Large panels, which are fitted by blocks of products. Here a few thousand rows are large."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, InputError, cluster, score
from dtrs_model.decisions.demand.demand import Demand
from dtrs_model.decisions.demand.explanations import explain
from dtrs_model.evaluation import backtest
from dtrs_model.forecasting import training
from dtrs_model.panel import blocks
from dtrs_model.panel.blocks import Blocks
from tests.support.cluster import local_workers, other_processes, watch
from tests.support.sales import priced_sales

t, p = pl.col("t"), pl.col("p")
# One series falls silent, so that just one block has something to set aside.
ROWS = priced_sales("month", 39, stores=6, products=18).with_columns(
    category=pl.format("c{}", p % 3),
    promotion=pl.when("display").then(pl.lit("shown")).otherwise(pl.lit("none")),
    units=pl.col("units") * ~((p == 5) & (pl.col("s") == 2) & (t > 32)),
    exposure=4.0,
)
PAST, LATER = ROWS.filter(t < 36), ROWS.filter(t >= 36)


def forecaster(**options):
    return Forecaster(horizon=3, drivers=["display"], holidays="US", n_jobs=2, **options)


@pytest.fixture(scope="module")
def whole():
    assert len(ROWS) < blocks.LARGE_ROWS
    return forecaster().fit(PAST)


@pytest.fixture(scope="module")
def divided(whole):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "LARGE_ROWS", 2000)
        patch.setattr(blocks, "BLOCK_ROWS", 1300)
        yield forecaster().fit(PAST)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 10**6), st.booleans()), min_size=1))
def test_blocks_hold_every_product_once_and_all_reach_the_last_period(products):
    category, rows, current = map(np.array, zip(*products, strict=True))
    current[0] = True
    divided = Blocks.divide(category, rows, current)
    for number in range(len(divided)):
        own = divided.products(number)
        assert current[own].any()
        assert divided.place[own].tolist() == list(range(len(own)))
    longer = divided.extended(np.append(category, [category[0], 7]))
    assert np.array_equal(longer.place[:-2], divided.place)
    assert longer.block[-2] == divided.of_category[category[0]]


def test_blocks_are_of_about_their_size_and_keep_small_categories_whole():
    category = np.repeat([0, 1, 2, 3, 4], [30, 40, 500, 90, 80])
    rows = np.full(len(category), blocks.BLOCK_ROWS // 100)
    divided = Blocks.divide(category, rows, rows > 0)
    assert all(70 <= count <= 130 for count in np.bincount(divided.block))
    assert [len(set(divided.block[category == n])) for n in range(5)] == [1, 1, 4, 1, 1]


@pytest.mark.slow
def test_blocks_forecast_as_well_and_know_the_same_offers_and_prices(whole, divided):
    assert len(divided.fitted.model.blocks) == 3
    errors = (score(each.predict(LATER.filter(p != 5)))["wape"][0] for each in (divided, whole))
    assert next(errors) < 1.05 * next(errors)
    ours, theirs = divided.fitted, whole.fitted
    assert_frame_equal(divided.offers().drop("weight"), whole.offers().drop("weight"))
    assert np.array_equal(ours.record.sold, theirs.record.sold)
    assert np.array_equal(ours.model.support.peaks, theirs.model.support.peaks)
    for name in ("reference", "range", "changes", "last"):
        np.testing.assert_allclose(*(getattr(f.covariates.prices, name) for f in (ours, theirs)))
    assert ours.covariates.by_promotion.keys() == {"display"}
    assert ("s2", "p5") in divided.set_aside()["store", "product"].rows()


def test_every_answer_is_of_the_right_product(divided):
    truth = dict(ROWS["product", "elasticity"].rows())
    found = divided.elasticities()
    own = found.filter(grouping="product")
    assert np.corrcoef(own["elasticity"], [truth[key] for key in own["key"]])[0, 1] > 0.85
    assert found["elasticity"][0] == pytest.approx(np.mean(list(truth.values())), abs=0.25)
    assert divided.effects().filter(driver="display")["lift"].item() > 0.2
    assert sorted(divided.factors().filter(mode="product")["member"]) == sorted(truth)
    assert divided.trends()["block"].n_unique() == 3
    assert divided.seasons()["category"].n_unique() == 3

    ranking = divided.promotion_ranking()
    assert_frame_equal(divided.promotion_ranking(product="p7"), ranking.filter(product="p7"))
    demand = divided.demand()
    factors = explain(Demand(divided.fitted), demand)
    products = factors.group_by("store", "product", "date", maintain_order=True).agg(
        pl.col("factor").product()
    )
    np.testing.assert_allclose(products["factor"], demand["forecast"])
    assert (factors.filter(part="chance of being on sale", product="p4")["factor"] <= 1).all()


@pytest.mark.slow
def test_a_new_product_is_forecast_by_the_block_of_its_category(divided):
    sales = PAST.with_columns(pl.col("units") * 10 ** (p % 3))
    fitted = forecaster().fit(sales, divided.tuning)
    plan = LATER.filter(p < 3, s=0, t=36).with_columns(product=pl.format("new{}", p))
    answers = fitted.predict(plan.drop("price", "display").with_columns(promotion=pl.lit("none")))
    assert answers["cold_start"].all()
    np.testing.assert_allclose(np.log10(answers["forecast"] / 20), [0, 1, 2], atol=0.3)


@pytest.mark.slow
def test_the_result_is_the_same_for_any_memory_and_on_a_cluster_that_loses_a_worker(
    divided, tmp_path, monkeypatch
):
    def saved(model):
        model.save(tmp_path / "model")
        return (tmp_path / "model").read_bytes()

    shuffled = PAST.sample(fraction=1, shuffle=True, seed=0)
    assert saved(forecaster(memory_gb=0.75).fit(shuffled, divided.tuning)) == saved(divided)
    watch(monkeypatch, training, "_run", tmp_path / "blocks", kill_at=2)
    with local_workers(2) as address, cluster(address, tmp_path):
        assert saved(forecaster().fit(PAST, divided.tuning)) == saved(divided)
    assert (tmp_path / "blocks.killed").exists()
    assert other_processes(tmp_path / "blocks")


@pytest.mark.slow
def test_an_update_keeps_its_blocks_until_one_has_ended(divided, tmp_path):
    divided.save(tmp_path / "model")
    before = divided.fitted.model.model
    launch = LATER.filter(p=1).with_columns(product=pl.lit("a launch"))
    model = Forecaster.load(tmp_path / "model").update(pl.concat([ROWS, launch]))
    after = model.fitted.model.model
    assert after.blocks.block.tolist() == [*before.blocks.block, 1]
    assert after.models[0].factors.objectives == before.models[0].factors.objectives
    assert not model.predict(launch.with_columns(pl.col("date").dt.offset_by("3mo")))[
        "cold_start"
    ].any()

    ended = Forecaster.load(tmp_path / "model").update(ROWS.filter((p % 3 > 0) | (t < 36)))
    assert ended.fitted.model.blocks.block.tolist() != before.blocks.block.tolist()
    assert ended.demand()["forecast"].is_finite().all()


@pytest.mark.slow
def test_a_backtest_in_chunks_gives_the_same_rows(divided, monkeypatch):
    def rows():
        found = forecaster().backtest(ROWS, tuning=divided.tuning, levels=[80])
        return found.sort("store", "product", "date")

    at_once = rows()
    monkeypatch.setattr(backtest, "CHUNK_ROWS", 100)
    assert_frame_equal(rows(), at_once)


def test_repeated_rows_are_refused_in_a_block_too(divided):
    with pytest.raises(InputError, match=r"2 row\(s\) share their store"):
        forecaster().fit(pl.concat([PAST, PAST.tail(1)]), divided.tuning)

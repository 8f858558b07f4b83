"""One item's demand as a baseline times factors, and where the warnings about it point."""

import warnings
from datetime import date
from functools import cache

import pandas as pd
import polars as pl
import pytest

from dtrs_model import Forecaster, InputError
from dtrs_model.datasets import synthetic_sales

pytestmark = pytest.mark.slow
DEAL = {"store": "west", "product": "cola", "date": date(2025, 1, 1), "promotion": "deal"}


@cache
def fitted():
    return Forecaster(horizon=2).fit(synthetic_sales())


def test_the_factors_multiply_to_demand_under_a_plan_and_adjustments():
    with pytest.raises(InputError, match="west has no forecast of cola"):
        fitted().explain("west", "cola")
    plan = pd.DataFrame([DEAL])
    adjustments = pd.DataFrame([{"action": "set", "category": "drinks", "value": 500}])
    factors = fitted().explain("west", "cola", plan, adjustments).set_index("part")["factor"]
    demand = fitted().demand(plan, adjustments=adjustments).set_index(["store", "product"])
    ((forecast, unadjusted),) = demand.loc[
        [("west", "cola")], ["forecast", "model_forecast"]
    ].values
    assert factors.prod() == pytest.approx(forecast)
    assert factors["adjustments"] == pytest.approx(forecast / unadjusted)
    assert forecast < 0.9 * unadjusted


def test_a_frame_of_unique_ids_needs_no_store():
    sales = synthetic_sales(12).filter(store="north")
    series = sales.select(unique_id=pl.col("product").rank("dense"), ds="date", y="units")
    forecaster = Forecaster(horizon=1).fit(series)
    demand = forecaster.demand().filter(unique_id=2)["forecast"].item()
    assert forecaster.explain(product=2)["factor"].product() == pytest.approx(demand)
    stock = pl.DataFrame({"unique_id": 2, "on_hand": 0, "lead_days": 24})
    assert forecaster.order(stock)["demand"].item() == pytest.approx(demand)


def test_every_warning_points_at_the_users_own_line():
    plan = pl.DataFrame(DEAL | {"store": "WEST", "price": 50.0})
    adjustments = pl.DataFrame({"action": "scale", "product": "soup", "value": 20})
    stock = pl.DataFrame({"store": "West", "product": ["cola", "?"], "on_hand": 0, "lead_days": 1})
    calls = [
        lambda: fitted().predict(plan),
        lambda: fitted().demand(plan, adjustments=adjustments),
        lambda: fitted().compare(plan, plan),
        lambda: fitted().explain("North", "soup", plan),
        lambda: fitted().order(stock, plan=plan),
        lambda: fitted().recommend("WEST"),
        lambda: Forecaster(horizon=1).tune(synthetic_sales(4).with_columns(price=-1, in_stock=9)),
    ]
    for call in calls:
        with warnings.catch_warnings(record=True, action="always") as raised:
            call()
        places = {(each.filename, each.lineno) for each in raised}
        assert places == {(__file__, call.__code__.co_firstlineno)}

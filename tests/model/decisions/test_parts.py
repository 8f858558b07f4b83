"""Plots, and the model's parts as tables."""

from functools import cache

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure

from dtrs_model import DTRS, Columns, Forecaster, InputError, Search
from tests.support.sales import monthly_sales, tensor_rows

SALES = monthly_sales(48)


@cache
def fitted(preset="auto"):
    return Forecaster(preset, 6, search=Search((2,), (0.1,), ("independence",))).fit(SALES)


def rebuilt(rows, factors, modes):
    """Work out equation (2) from the tables, for `rows` that have the trends."""
    product = rows.select("^.*trend.*$").to_numpy()
    for mode in modes:
        own = rows.select(member=pl.col(mode).cast(str)).join(
            factors.filter(mode=mode), on="member", maintain_order="left"
        )
        product = product * own.select("^.*factor.*$").to_numpy()
    return product.sum(axis=1)


def test_the_tables_of_dtrs_give_its_forecasts():
    rows = tensor_rows()
    model = DTRS(rank=2).fit(rows, Columns({"user": "region", "item": "kind"}, "t", "season", "y"))
    found = rebuilt(model.trends(rows), model.factors(), ["user", "item"])
    assert found == pytest.approx(model.predict(rows)["forecast"].to_numpy())


def test_the_tables_of_the_paper_preset_give_its_forecasts():
    rows = fitted("paper").predict().join(fitted("paper").trends(), on="date")
    found = rebuilt(rows, fitted("paper").factors(), ["store", "product", "promotion"])
    assert found == pytest.approx(rows["forecast"].to_numpy())
    assert fitted("paper").seasons().shape == (24, 3)


@pytest.mark.slow
def test_auto_shows_the_true_seasons_and_labels_its_factors():
    seasons = fitted().seasons()
    phase = (seasons["month_of_year"] - 1) / 12 + (seasons["category"] == "c1") / 2
    assert seasons["season"].to_numpy() == pytest.approx(
        1 + 0.3 * np.cos(2 * np.pi * phase), abs=0.06
    )
    labels = fitted().factors().filter(mode="store")["member", "subgroup"].rows()
    assert labels == [("s0", "m0"), ("s1", "m1"), ("s2", "m0"), ("s3", "m1")]
    assert len(fitted().trends()) == 48 + 6


@pytest.mark.parametrize("choice", [{}, {"category": "c1"}, {"market": "m0", "product": "002"}])
def test_a_plot_shows_the_sums_of_its_group(choice):
    axes = fitted().plot(SALES, ax=Figure().subplots(), **choice)
    own = SALES.filter(True, **choice)
    ahead = fitted().predict().join(own, on=["store", "product"], how="semi")
    sums = (
        own.group_by("date").agg(pl.sum("units")),
        ahead.group_by("date").agg(pl.col("forecast").dot("weight")),
    )
    for line, table in zip(axes.lines, sums, strict=True):
        assert np.asarray(line.get_ydata()) == pytest.approx(table.sort("date")[:, 1].to_numpy())
    assert [band.get_label() for band in axes.collections] == ["50% range", "95% range"]


@pytest.mark.slow
def test_a_plot_of_one_planned_month_draws_and_one_of_nothing_is_refused(tmp_path):
    plan = fitted().offers(1).with_columns(product=pl.lit("$new^$"))
    axes = fitted().plot(plan=plan.unique(["store", "promotion"]), product="$new^$")
    axes.figure.savefig(tmp_path / "plot.png")
    assert axes.get_title() == "product $new^$"
    with pytest.raises(InputError, match="Nothing is forecast for store s9"):
        fitted().plot(store="s9")
    with pytest.raises(InputError, match=r"no colour\. Choose by store"):
        fitted().plot(colour="red")

"""Varying a constant of `auto`, leaving a part out, and adding one, on synthetic sales."""

import re
import textwrap
from dataclasses import dataclass, is_dataclass
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dtrs_model import Forecaster, auto
from dtrs_model.auto import fitting
from dtrs_model.auto.parts import part
from dtrs_model.auto.settings import AutoSettings
from dtrs_model.storage import schema
from tests.support.forecasters import forecaster_with
from tests.support.sales import monthly_sales

SOURCE = "".join(
    path.read_text()
    for folder in ("auto", "forecasting")
    for path in (Path(auto.__file__).parents[1] / folder).rglob("*.py")
)


def constants(settings):
    for name, value in vars(settings).items():
        yield from constants(value) if is_dataclass(value) else [name]


def test_every_constant_is_read_somewhere():
    assert [
        name for name in constants(AutoSettings()) if not re.search(rf"\.{name}\b", SOURCE)
    ] == []


def test_the_optional_parts_are_those_that_the_fit_asks_about():
    asked = set(re.findall(r'\.uses\("(.+?)"\)', SOURCE))
    assert asked == set(fitting.OPTIONAL) - {*fitting.SHARED_STEPS, *fitting.SUBMODELS}


def test_a_nested_constant_is_changed_alone():
    changed = AutoSettings().changed("drivers.windows.months", 8)
    assert changed.drivers.windows.months == 8
    assert changed.changed("drivers.windows.months", 5) == AutoSettings()


@pytest.mark.parametrize("path", ["factor.rank", "factors.ranks", "factors.rank.more"])
def test_a_constant_that_does_not_exist_is_refused(path):
    with pytest.raises(ValueError, match="There is no setting"):
        AutoSettings().changed(path, 1)


@pytest.mark.parametrize("name", ["baseline", "plain", "launches"])
def test_what_cannot_be_left_out_is_refused(name):
    with pytest.raises(ValueError, match=f"cannot go without.*{name}"):
        forecaster_with(AutoSettings(without=(name,)), horizon=2).fit(monthly_sales(8))


@pytest.mark.slow
def test_a_changed_constant_reaches_the_fit_and_is_not_needed_to_load_it(tmp_path):
    settings = AutoSettings().changed("factors.rank", 2)
    forecaster = forecaster_with(settings, horizon=2).fit(monthly_sales(12))
    assert forecaster.fitted.model.model.factors.terms[0].rank == 2
    forecaster.save(tmp_path / "model")
    loaded = Forecaster.load(tmp_path / "model")
    assert_frame_equal(loaded.predict(levels=[80]), forecaster.predict(levels=[80]))


@pytest.mark.slow
def test_the_model_fits_without_all_that_is_optional():
    forecaster = forecaster_with(AutoSettings(without=fitting.OPTIONAL), horizon=2)
    sales = monthly_sales(12)
    model = forecaster.fit(sales).fitted.model.model
    assert [part.name for part in model.all_parts] == [
        *("rate", "exposure", "store and product", "offer"),
        "trend and season of store and product",
    ]
    assert forecaster.tuning.table()["path"].to_list() == ["plain", "blend"]
    assert forecaster.predict()["forecast"].mean() == pytest.approx(sales["units"].mean(), rel=0.4)


@pytest.mark.slow
def test_the_part_in_the_packages_docstring_works_as_it_says(monkeypatch, tmp_path):
    monkeypatch.setitem(schema.BY_KIND, "december", None)  # So that it is gone afterwards.
    example = auto.__doc__.split("a lift for December::")[1].split("Then list")[0]
    names = vars(part) | {"stored": schema.stored, "dataclass": dataclass, "Bools": np.ndarray}
    exec(textwrap.dedent(example), names)
    # Before the peaks, which would else have learnt December already.
    steps = list(fitting.SHARED_STEPS.items())
    steps.insert(-2, ("december", names["fit_december"]))
    monkeypatch.setattr(fitting, "SHARED_STEPS", dict(steps))

    doubled = pl.col("units") * (1 + (pl.col("date").dt.month() == 12))
    Forecaster(horizon=2).fit(monthly_sales(23).with_columns(doubled)).save(tmp_path / "model")
    fitted = Forecaster.load(tmp_path / "model").fitted
    plan = monthly_sales(24).filter(pl.col("date") == pl.max("date"))
    forecasts = list(fitted.model.explain(fitted, plan, plan).items())
    (_, before), (heading, after) = forecasts[-2:]
    assert heading == "December"
    assert after / before == pytest.approx(2, rel=0.15)

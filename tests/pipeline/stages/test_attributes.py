"""Attributes from the sales, a lookup and a plan reach the forecasts of what is new."""

import polars as pl
import pytest

from dtrs_model import InputError
from dtrs_model.panel.calendar import MONTHS
from dtrs_pipeline.readers.sources.attributes import listed_attributes, lookup_of
from dtrs_pipeline.settings import Settings
from tests.support.pipeline import configure, run_stages


def test_a_description_a_brand_and_a_floor_area_shape_new_forecasts(work, tmp_path):
    pl.DataFrame(
        {
            "store": f"s{store}",
            "product": f"p{product}",
            "description": f"{'Family pack' if product % 2 else 'Single cup'} of soup {product}",
            "Brand": "Acme" if product % 4 > 1 else "Plain",
            "date": MONTHS.date(24240 + month),
            "units": (store + 1) * 10 * (1 + 2 * (product % 2)) * (1 + (product % 4 > 1))
            + month % 2,
        }
        for store in range(8)
        for product in range(12)
        for month in range(15)
    ).write_csv(tmp_path / "sales.csv")
    areas = "".join(f"s{store};{store + 1}.000,5\n" for store in range(8))
    (tmp_path / "stores.csv").write_text(f"store;Floor area\n{areas}opening;6.000,5\n")
    (tmp_path / "plan.csv").write_text(
        "store,product,date,description,brand\n"
        "opening,p0,2021-04-01,,\n"
        "s1,small,2021-04-01,Single cup of stew,Plain\n"
        "s1,large,2021-04-01,Family pack of stew,Acme\n"
    )
    configure(
        work,
        input={"plan": tmp_path / "plan.csv"},
        lookups={"store": tmp_path / "stores.csv"},
        forecast={"attributes": ["brand", "floor_area"]},
    )
    run_stages(work)
    forecasts = dict(
        pl.read_parquet(work / "outputs/forecasts.parquet")["product", "forecast"].rows()
    )
    assert forecasts == pytest.approx({"p0": 60, "small": 20, "large": 120}, rel=0.2)

    configure(work, forecast={"attributes": ["colour"]})
    with pytest.raises(InputError, match="attribute 'colour'"):
        run_stages(work)


@pytest.mark.parametrize("separator", ";\t|")
def test_a_lookup_without_any_comma_is_split(tmp_path, separator):
    path = tmp_path / "stores.csv"
    path.write_text("store,floor_area,segment\nnorth,850,corner shop\n".replace(",", separator))
    lookup = lookup_of(Settings().updated(lookups={"store": path}), "store")
    assert listed_attributes(lookup, "store", ["floor_area"])[0].rows() == [("north", "850")]

from datetime import date

import polars as pl

from dtrs_pipeline.samples import complete_journey


def test_repeated_placements_do_not_multiply_sales(monkeypatch):
    monkeypatch.setattr(complete_journey, "LEAST_PURCHASES", 1)
    shelf = {"store_id": 1, "product_id": 7}
    purchases = pl.LazyFrame(shelf | {"week": [2, 3, 4, 5], "quantity": [5, 1, 1, 2]})
    places = {"week": 2, "display_location": ["3", "0"], "mailer_location": ["0", "A"]}
    products = pl.LazyFrame({"product_id": 7, "department": "DELI", "product_category": "HAM"})
    rows = complete_journey.monthly_rows(purchases, pl.LazyFrame(shelf | places), products)
    assert rows.select("promotion", "date", "units", "exposure").rows() == [
        ("display+mailer", date(2017, 1, 1), 5, 1),
        ("none", date(2017, 1, 1), 4, 3),
    ]


def test_the_package_gives_a_year_of_distinct_monthly_rows():
    rows = complete_journey.complete_journey_sales()
    assert not rows.select("store", "product", "promotion", "date").is_duplicated().any()
    assert [rows[name].n_unique() for name in ("date", "store", "promotion")] == [12, 112, 4]

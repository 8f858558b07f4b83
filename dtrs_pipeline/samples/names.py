"""Names that a person can read, for the products of the small synthetic market. All are made up."""

from itertools import product

import numpy as np
import polars as pl

from dtrs_pipeline.readers.sources.iri.format import CATEGORIES
from dtrs_pipeline.samples.market import Size, draw_products

BRANDS = ("Alder Creek", "Bluefield", "Copper Hill", "Fernway", "Larkmoor", "Old Quay", "Tall Pine")
# Each category's name, its kinds of product, and their sizes.
RANGES = {
    "beer": (
        "Beer and ale",
        ("Lager", "Pale Ale", "Stout", "Wheat Beer"),
        ("6-pack", "12-pack", "24-pack"),
    ),
    "coffee": (
        "Ground coffee",
        ("Dark Roast", "Café Crème", "Decaf", "Espresso"),
        ("12 oz", "32 oz"),
    ),
    "paptowl": (
        "Paper towels",
        ("Towels", "Soft Towels"),
        ("2 rolls", "6 rolls", "8 rolls", "12 rolls"),
    ),
    "soup": (
        "Canned soup",
        ("Tomato Soup", "Chicken Soup", "Lentil Soup", "Chowder"),
        ("10 oz", "18 oz"),
    ),
}


def product_names(size: Size, seed: int = 0) -> pl.DataFrame:
    """Return a lookup of each `product` with its `description` and `category`."""
    rows = []
    for number, code in enumerate(CATEGORIES[: size.categories]):
        category, kinds, sizes = RANGES[code]
        names = [" ".join(words) for words in product(BRANDS, kinds, sizes)]
        codes = draw_products(size, number, seed).upc
        drawn = np.random.default_rng([seed, 4, number]).choice(names, len(codes), replace=False)
        for (system, generation, vendor, item), name in zip(codes, drawn, strict=True):
            rows.append((f"{system:02}-{generation:02}-{vendor:05}-{item:05}", str(name), category))
    return pl.DataFrame(rows, ["product", "description", "category"], orient="row")

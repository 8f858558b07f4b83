"""The synthetic market written as IRI delivers its data, byte for byte and with its quirks."""

from functools import partial
from pathlib import Path

import numpy as np

from dtrs_model.common.arrays import Ints
from dtrs_model.common.workers import Progress, ignore_progress, on_threads
from dtrs_pipeline.readers.sources.iri import format as iri
from dtrs_pipeline.samples import market
from dtrs_pipeline.samples.market import Products, Size, Stores, WeeklySales

# Names with commas, slashes, spaces and full stops come first, so that a small sample has them.
MARKETS = (
    "DALLAS, TX", "MINNEAPOLIS/ST. PAUL", "NEW YORK", "PORTLAND,OR", "BIRMINGHAM/MONTG.",
    "CHICAGO", "ATLANTA", "BOSTON", "BUFFALO/ROCHESTER", "CHARLOTTE", "CLEVELAND",
    "DES MOINES", "DETROIT", "EAU CLAIRE", "GRAND RAPIDS", "GREEN BAY", "HARRISBURG/SCRANT",
    "HARTFORD", "HOUSTON", "INDIANAPOLIS", "KANSAS CITY", "KNOXVILLE", "LOS ANGELES",
    "MILWAUKEE", "MISSISSIPPI", "NEW ENGLAND", "NEW ORLEANS, LA", "OKLAHOMA CITY", "OMAHA",
    "PEORIA/SPRINGFLD.", "PHILADELPHIA", "PHOENIX, AZ", "PITTSFIELD", "PROVIDENCE,RI",
    "RALEIGH/DURHAM", "RICHMOND/NORFOLK", "ROANOKE", "SACRAMENTO", "SALT LAKE CITY",
    "SAN DIEGO", "SAN FRANCISCO", "SEATTLE/TACOMA", "SOUTH CAROLINA", "SPOKANE", "ST. LOUIS",
    "SYRACUSE", "TOLEDO", "TULSA,OK", "WASHINGTON, DC", "WEST TEX/NEW MEX",
)  # fmt: skip
README = (
    "Synthetic sales in the IRI layout, written by `dtrs sample-iri`. None of it is IRI's data.\n"
)


def write_extracts(
    root: Path, size: Size, progress: Progress = ignore_progress, seed: int = 0
) -> int:
    """Write a folder per year and category, and return the lines of sales.

    Each thread holds one year of one category at a time.
    """
    root.mkdir(parents=True, exist_ok=True)
    (root / "README.txt").write_text(README)
    write = partial(_write_category, root, size, market.draw_stores(size, seed), seed)
    written = 0
    for done, lines in enumerate(on_threads(write, range(size.categories), -1), start=1):
        written += lines
        progress(done, size.categories)
    return written


def _write_category(root: Path, size: Size, stores: Stores, seed: int, number: int) -> int:
    """Write every year of the category `number`, and return its lines of sales."""
    category = iri.CATEGORIES[number]
    products = market.draw_products(size, number, seed)
    years = market.simulate(size, stores, products, number, seed)
    written = 0
    for year, lines in zip(size.years, years, strict=True):
        weeks = iri.weeks_of(year)
        folder = _folder(root, year, category)
        folder.mkdir(parents=True)
        span = f"{weeks[0]}_{weeks[-1]}"
        for grocery, outlet in enumerate(("drug", "groc")):
            rows = np.flatnonzero(stores.grocery[lines.store] == grocery)
            if len(rows):
                text = _sales_text(lines, rows, stores, products)
                (folder / f"{category}_{outlet}_{span}").write_bytes(text)
        (folder / iri.STORES_FILE).write_bytes(_stores_text(stores, weeks, number))
        # Household files lie among the real extracts, and readers must pass them by.
        households = folder / f"{category}_PANEL_{'GR' if year < 2008 else 'GK'}_{span}.DAT"
        households.write_bytes(b"PANID WEEK UNITS OUTLET DOLLARS IRI_KEY COLUPC\r\n")
        written += len(lines.units)
    return written


def _folder(root: Path, year: int, category: str) -> Path:
    if year <= 2007:
        return root / f"Year{year - 2000}" / "External" / category
    return root / f"Year{year - 2000}" / ("paptowls" if category == "paptowl" else category)


def _sales_text(lines: WeeklySales, rows: Ints, stores: Stores, products: Products) -> bytes:
    """Return a sales file of fixed-width lines. It is built as a (rows, width) array of bytes."""
    product = lines.product[rows]
    units = lines.units[rows]
    feature, display, cut = np.unravel_index(lines.promotion[rows], market.PROMOTION_SHAPE)
    price = products.cents[product] * (10 - 2 * cut) // 10  # A price cut is a fifth.
    cents = np.minimum(units * price, 9_999_999)
    numbers = {
        "IRI_KEY": stores.key[lines.store[rows]],
        "WEEK": lines.week[rows],
        **dict(zip(("SY", "GE", "VEND", "ITEM"), products.upc[product].T, strict=True)),
        "UNITS": units,
        "D": display,
        "PR": cut,
    }
    text = np.full((len(rows), iri.SALES_WIDTH + 2), ord(" "), dtype=np.uint8)
    text[:, -2:] = list(b"\r\n")
    for name, values in numbers.items():
        _right_align(text, values, *iri.SALES_FIELDS[name])
    start, end = iri.SALES_FIELDS["DOLLARS"]
    # The leading 1 keeps the zero of "05", and then gives way to the point.
    _right_align(text, 100 + cents % 100, end - 3, end)
    text[:, end - 3] = ord(".")
    _right_align(text, cents // 100, start, end - 3)
    names = np.array([list(name.ljust(4).encode()) for name in iri.FEATURES])
    text[:, slice(*iri.SALES_FIELDS["F"])] = names[feature]
    return f"{iri.SALES_HEADER}\r\n".encode() + text.tobytes()


def _right_align(text: Ints, values: Ints, start: int, end: int) -> None:
    """Write `values` into the columns of `text` from `start` up to `end`, a digit at a time."""
    rest = values.astype(np.uint32)
    for column in range(end - 1, start - 1, -1):
        shown = (rest > 0) | (column == end - 1)
        rest, digit = np.divmod(rest, 10)
        text[:, column] = np.where(shown, digit + ord("0"), ord(" "))


def _stores_text(stores: Stores, weeks: range, category: int) -> bytes:
    """Return the list of the stores that were open in `weeks`, as a category's folder has it."""
    rows = [iri.STORES_HEADER]
    for n in np.argsort(stores.key):
        opened, closed = stores.opened[n], stores.closed[n]
        chain = f"Chain{stores.chain[n] + 1}"
        if opened > weeks[-1] or closed < weeks[0]:
            continue
        spans = [(opened, closed, "NONE" if n % 17 == 3 else chain)]
        # Each year a few stores change hands, and stand twice.
        sold = weeks[20]
        if (n + weeks[0] // 52) % 11 == 0 and opened < sold < closed:
            spans = [(opened, sold, f"Chain{100 + stores.chain[n]}"), (sold + 1, closed, chain)]
        for turn, (start, end, owner) in enumerate(spans):
            # Copies in different category folders disagree on turnover.
            millions = 6 * stores.scale[n] * (1 + 0.1 * turn + 0.01 * (category % 3))
            turnover = f"{millions:.{4 + n % 4}g}"
            outlet = "GR" if stores.grocery[n] else "DR"
            name = MARKETS[stores.market[n]]
            identity = f"{stores.key[n]:>7} {outlet} {turnover[:8]:>8} {name:<24}"
            rows.append(f"{identity} {start:>4} {end:>4} {owner:<8}")
    return "".join(f"{row}\r\n" for row in rows).encode()

"""Small synthetic tables."""

from datetime import date

import numpy as np
import polars as pl


def monthly_sales(months=30, stores=4, products=6, seed=0):
    """Seasonal counts in the standard columns. A deal doubles sales."""
    random = np.random.default_rng(seed)
    store, product, month = np.indices((stores, products, months)).reshape(3, -1)
    deal = random.random(len(month)) < 0.25
    season = 1 + 0.3 * np.cos(2 * np.pi * (month / 12 + product % 2 / 2))
    rate = 20 * (1 + store / 2) * (1 + product / 2) * season * (1 + deal)
    return pl.DataFrame(
        {
            "store": [f"s{n}" for n in store],
            "product": [f"{n:03}" for n in product],
            "promotion": np.where(deal, "deal", "none"),
            "date": [date(2020 + n // 12, n % 12 + 1, 1) for n in month],
            "units": random.poisson(rate).astype(float),
            "market": [f"m{n % 2}" for n in store],
            "category": [f"c{n % 2}" for n in product],
            "promotion_group": np.where(deal, "cut", "full"),
        }
    )


def month_of_sales(number):
    """One month, counted from 0, of a history that has two years."""
    return monthly_sales(24).filter(date=date(2020 + number // 12, number % 12 + 1, 1))


def tensor_rows(seed=0, noise=0.3, rho=0.0, shared=0.0, times=None):
    """Rows from the paper's equation (1) at rank 2, with their noiseless `truth`."""
    random = np.random.default_rng(seed)
    times = np.linspace(0, 1, 16) if times is None else times
    user, item, period = np.indices((30, 24, len(times)))
    t, users, items = times[period], random.normal(size=(30, 2)), random.normal(size=(24, 2))
    trends = np.stack([1 + t, 2 - 3 * t**2], axis=-1)
    group = np.where(period % 2, 2 + t, 1 - t) * (1 + user % 3) * (1 + item % 2)
    truth = (users[user] * items[item] * trends).sum(axis=-1) + group
    errors = random.normal(size=truth.shape)
    for n in range(1, len(times)):
        errors[..., n] = rho * errors[..., n - 1] + np.sqrt(1 - rho**2) * errors[..., n]
    errors = np.sqrt(1 - shared) * errors + np.sqrt(shared) * random.normal(size=(30, 24, 1))
    columns = {"user": user, "item": item, "region": user % 3, "kind": item % 2, "t": t}
    columns |= {"season": period % 2, "truth": truth, "y": truth + noise * errors}
    rows = pl.DataFrame({name: values.ravel() for name, values in columns.items()})
    return rows.filter(random.random(len(rows)) < 0.6)


def dated_sales(mean, period="day", periods=400, stores=3, products=4, first=date(2021, 1, 4)):
    """Poisson counts around `mean`, an expression in `date`, and the numbers t, s and p."""
    grid = np.indices((stores, products, periods)).reshape(3, -1)
    rows = pl.DataFrame(dict(zip("spt", grid, strict=True))).with_columns(
        store=pl.format("s{}", "s"),
        product=pl.format("p{}", "p"),
        date=first + pl.duration(**{f"{period}s": "t"}),
    )
    rows = rows.with_columns(mean=mean)
    return rows.with_columns(units=np.random.default_rng(0).poisson(rows["mean"].to_numpy()))

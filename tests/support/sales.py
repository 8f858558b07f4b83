"""Small synthetic tables."""

from datetime import date

import numpy as np
import polars as pl

from dtrs_model import Columns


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


def priced_sales(period="week", periods=110, stores=6, products=12, seed=0, shock=0.08):
    """Counts whose `elasticity` differs by product. Chains run deals, and a display adds half.

    All stores share each product's random `shock` of the period.
    """
    random = np.random.default_rng(seed)
    s, p, t = np.indices((stores, products, periods))
    elasticity = random.normal(-1.5 - np.arange(products) % 2, 0.35)[p]
    deal = (random.random(p[0].shape) < 0.2) * random.uniform(0.1, 0.4, p[0].shape)
    price = (2 + p) * (1 - deal) * random.lognormal(0, 0.02, s.shape)
    display = random.random(s.shape) < 0.05 + deal
    drift = random.normal(0, 0.02, s.shape).cumsum(axis=-1)
    mean = 15 * (1 + s % 3) * np.exp(drift) * (price / (2 + p)) ** elasticity * (1 + display / 2)
    units = random.poisson(mean * random.lognormal(-(shock**2) / 2, shock, p[0].shape))
    columns = {"s": s, "p": p, "t": t, "price": price, "display": display, "units": units}
    columns |= {"mean": mean, "elasticity": elasticity}
    step = pl.format("{}" + {"month": "mo", "week": "w", "day": "d"}[period], "t")
    return pl.DataFrame({name: each.ravel() for name, each in columns.items()}).with_columns(
        store=pl.format("s{}", "s"),
        product=pl.format("p{}", "p"),
        category=pl.format("c{}", pl.col("p") % 2),
        date=pl.lit(date(2021, 2, 1)).dt.offset_by(step),
    )


def planted_tensor(sizes, cells, rank, mean=0.5, skew=0.0):
    """Rows of a sparse tensor of known rank with noise 1, in a random order, and their columns."""
    random, times = np.random.default_rng(0), np.linspace(0, 1, 60)
    chances = [random.lognormal(0, skew, size) for size in sizes]
    drawn = [random.choice(len(each), cells, p=each / each.sum()) for each in chances]
    members = np.unique(drawn, axis=1)
    loadings = np.prod(
        [random.normal(mean, 1, (n, rank))[m] for n, m in zip(sizes, members, strict=True)], axis=0
    )
    trends = (
        1 + np.sin(np.outer(times, random.uniform(1, 5, rank)) + random.uniform(0, 6, rank)) / 2
    )
    cell, period = np.nonzero(random.random((len(loadings), len(times))) < 0.15)
    truth = np.einsum("ij,ij->i", loadings[cell], trends[period])
    modes = {f"mode{n}": each[cell] for n, each in enumerate(members)}
    rows = pl.DataFrame(modes | {"t": times[period], "y": truth + random.normal(size=len(truth))})
    return rows.sample(fraction=1, shuffle=True, seed=0), Columns(
        dict.fromkeys(modes), "t", None, "y"
    )

"""The synthetic data of the paper's section 5. All constants here are the paper's."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.tensor.columns import Columns

RANK = 3
RHO = 0.85
TIME_GROUPS = 4
# The q of each mode's subgroups.
SUBGROUP_FACTORS = {
    "user": -1 + 0.4 * np.arange(1, 11),
    "context": -1.2 + 0.6 * np.arange(1, 4),
    "item": -0.4 + 0.2 * np.arange(1, 11),
}
COLUMNS = Columns({mode: f"{mode}_group" for mode in SUBGROUP_FACTORS}, "t", "time_group", "y")


@dataclass(frozen=True)
class Simulation:
    """The design of a synthetic tensor. The defaults are the first column of the paper's Table 1.

    Args:
        errors: `independence`, or `ar1` with rho = 0.85 between successive times. Their variance
            is 1.
        future: The number of test times, T2.
        missing: The share of the tensor that is not observed.
        new_items: The share of items whose training rows are withheld.
        past: The number of training times, T1.
        users: The number of users, who fall into 10 subgroups.
        contexts: The number of contexts, in 3 subgroups.
        items: The number of items, in 10 subgroups.

    Raises:
        InputError: If a share is not from 0 to under 1, or a count is not a whole number from 1.

    Example:
        >>> from dtrs_model import Simulation, simulate
        >>> design = Simulation(errors="ar1", future=12, users=20, items=20)
        >>> simulate(design).test["t"].n_unique()
        12
    """

    errors: Literal["independence", "ar1"] = "independence"
    future: int = 8
    missing: float = 0.8
    new_items: float = 0.3
    past: int = 12
    users: int = 100
    contexts: int = 9
    items: int = 100

    def __post_init__(self) -> None:
        if self.errors not in ("independence", "ar1"):
            raise InputError(f"errors is {self.errors!r}; use 'independence' or 'ar1'.")
        for name in ("missing", "new_items"):
            share = getattr(self, name)
            if not 0 <= share < 1:
                raise InputError(f"{name} is {share!r}; use a share from 0 to under 1.")
        for name in ("past", "future", "users", "contexts", "items"):
            refuse_unless_whole(name, getattr(self, name), 1)


@dataclass(frozen=True)
class Simulated:
    """One replication of a `Simulation`.

    Attributes:
        train: The rows of the past times, without the new items. Beside `columns` they have
            `truth`, which is `y` without its error, and `oracle`, the best possible forecast: the
            truth, less the individual term of new items.
        test: The rows of the future times, with the same columns.
        columns: The roles of the columns, for `fit`.
        factors: Each mode's true (members, 3) individual factors.
    """

    train: pl.DataFrame
    test: pl.DataFrame
    columns: Columns
    factors: dict[str, Floats]


def simulate(design: Simulation | None = None, seed: int = 0) -> Simulated:
    """Draw a synthetic tensor of users, contexts and items, as in the paper's section 5.

    The rows follow equation (1) with rank 3, at times that are uniform on [0, 1]. Members, and the
    sorted times, are dealt to their subgroups in rotation.

    Args:
        design: What to simulate. The default is the first column of the paper's Table 1.
        seed: Seeds every draw.

    Returns:
        An object with the Polars tables `train` and `test`, the roles of their `columns`, and the
        true individual `factors`.

    Example:
        >>> from dtrs_model import Simulation, simulate
        >>> data = simulate(Simulation(users=20, items=20, new_items=0.25))
        >>> data.columns.keys, data.columns.target
        (['user', 'context', 'item', 't'], 'y')
        >>> data.train["item"].n_unique(), data.test["item"].n_unique()
        (15, 20)
    """
    design = design or Simulation()
    random = np.random.default_rng(seed)
    sizes = {"user": design.users, "context": design.contexts, "item": design.items}
    factors: dict[str, Floats] = {mode: random.normal(size=(n, RANK)) for mode, n in sizes.items()}
    times = np.sort(random.random(design.past + design.future))
    is_new_item = random.permutation(design.items) < round(design.new_items * design.items)

    # Errors for the whole (times, users, contexts, items) tensor, of which a sample is observed.
    errors = random.normal(size=(len(times), *sizes.values()))
    if design.errors == "ar1":
        for n in range(1, len(times)):
            errors[n] = RHO * errors[n - 1] + np.sqrt(1 - RHO**2) * errors[n]
    count = round(errors.size * (1 - design.missing))
    observed = np.sort(random.choice(errors.size, count, replace=False, shuffle=False))
    period, *indices = np.unravel_index(observed, errors.shape)
    members = dict(zip(sizes, indices, strict=True))

    # The two terms of equation (1), for each observed row.
    groups = {mode: index % len(SUBGROUP_FACTORS[mode]) for mode, index in members.items()}
    loadings = np.prod([factors[mode][index] for mode, index in members.items()], axis=0)
    individual = (individual_trends(times)[period] * loadings).sum(axis=1)
    subgroup = np.prod([SUBGROUP_FACTORS[mode][group] for mode, group in groups.items()], axis=0)
    subgroup *= subgroup_trends(times)[period, period % TIME_GROUPS]

    is_new = is_new_item[members["item"]]
    is_future = period >= design.past
    rows = pl.DataFrame(
        {
            **members,
            **{f"{mode}_group": group for mode, group in groups.items()},
            "t": times[period],
            "time_group": period % TIME_GROUPS,
            "y": individual + subgroup + errors.ravel()[observed],
            "truth": individual + subgroup,
            "oracle": np.where(is_new, 0, individual) + subgroup,
        }
    )
    return Simulated(rows.filter(~is_future & ~is_new), rows.filter(is_future), COLUMNS, factors)


def individual_trends(t: Floats) -> Floats:
    """Return the true h_j at (times,) `t`, as (times, 3)."""
    h1 = np.sin(0.3 * np.pi * t)
    h2 = 8 * t * (1 - t) - 1
    h3 = np.cos(0.2 * np.pi * t) + 1
    return np.column_stack([h1, h2, h3])


def subgroup_trends(t: Floats) -> Floats:
    """Return the true g_e at (times,) `t`, as (times, 4)."""
    g1 = 2 * t - 1
    g2 = 8 * (t - 0.5) ** 3
    g3 = np.sin(0.1 * np.pi * t) + np.cos(np.pi * t)
    g4 = 10 - 5 * np.exp(t)
    return np.column_stack([g1, g2, g3, g4])

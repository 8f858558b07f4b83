"""The simulation of the paper's section 5."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.common.errors import InputError, refuse_unless_whole
from dtrs_model.tensor.columns import Columns

RANK, RHO, TIME_GROUPS = 3, 0.85, 4
SUBGROUP_FACTORS = {
    "user": -1 + 0.4 * np.arange(1, 11),
    "context": -1.2 + 0.6 * np.arange(1, 4),
    "item": -0.4 + 0.2 * np.arange(1, 11),
}
COLUMNS = Columns({mode: f"{mode}_group" for mode in SUBGROUP_FACTORS}, "t", "time_group", "y")


@dataclass(frozen=True)
class Simulation:
    """What to simulate. The defaults are the first column of the paper's Table 1.

    Attributes:
        errors: Independent, or AR-1 with rho = 0.85 between successive times. Their variance is 1.
        past, future: The numbers of training and test times, T1 and T2.
        missing: The share of the tensor that is not observed.
        new_items: The share of items whose training rows are withheld.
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
            if not 0 <= (share := getattr(self, name)) < 1:
                raise InputError(f"{name} is {share!r}; use a share from 0 to under 1.")
        for name in ("past", "future", "users", "contexts", "items"):
            refuse_unless_whole(name, getattr(self, name), 1)


@dataclass(frozen=True)
class Simulated:
    """One replication.

    Attributes:
        train, test: Rows in `columns`, and two more. `truth` is `y` without its error. `oracle` is
            the best possible forecast: the truth, less the individual term of new items.
        factors: Each mode's true (members, 3) individual factors.
    """

    train: pl.DataFrame
    test: pl.DataFrame
    columns: Columns
    factors: dict[str, Floats]


def simulate(design: Simulation | None = None, seed: int = 0) -> Simulated:
    """Draw rows from equation (1). Times are sorted, and all subgroups are dealt in rotation."""
    design, random = design or Simulation(), np.random.default_rng(seed)
    sizes = {"user": design.users, "context": design.contexts, "item": design.items}
    factors: dict[str, Floats] = {mode: random.normal(size=(n, RANK)) for mode, n in sizes.items()}
    times = np.sort(random.random(design.past + design.future))
    is_new = random.permutation(design.items) < round(design.new_items * design.items)

    errors = random.normal(size=(len(times), *sizes.values()))
    if design.errors == "ar1":
        for n in range(1, len(times)):
            errors[n] = RHO * errors[n - 1] + np.sqrt(1 - RHO**2) * errors[n]
    count = round(errors.size * (1 - design.missing))
    observed = np.sort(random.choice(errors.size, count, replace=False, shuffle=False))
    period, *indices = np.unravel_index(observed, errors.shape)
    members = dict(zip(sizes, indices, strict=True))

    groups = {mode: index % len(SUBGROUP_FACTORS[mode]) for mode, index in members.items()}
    loadings = np.prod([factors[mode][index] for mode, index in members.items()], axis=0)
    individual = (individual_trends(times)[period] * loadings).sum(axis=1)
    shared = np.prod([SUBGROUP_FACTORS[mode][group] for mode, group in groups.items()], axis=0)
    shared *= subgroup_trends(times)[period, period % TIME_GROUPS]
    new, later = is_new[members["item"]], period >= design.past
    rows = pl.DataFrame(
        {
            **members,
            **{f"{mode}_group": group for mode, group in groups.items()},
            "t": times[period],
            "time_group": period % TIME_GROUPS,
            "y": individual + shared + errors.ravel()[observed],
            "truth": individual + shared,
            "oracle": individual * ~new + shared,
        }
    )
    return Simulated(rows.filter(~later & ~new), rows.filter(later), COLUMNS, factors)


def individual_trends(t: Floats) -> Floats:
    """Return the true h_j: (times, 3)."""
    return np.column_stack(
        [np.sin(0.3 * np.pi * t), 8 * t * (1 - t) - 1, np.cos(0.2 * np.pi * t) + 1]
    )


def subgroup_trends(t: Floats) -> Floats:
    """Return the true g_e: (times, 4)."""
    third = np.sin(0.1 * np.pi * t) + np.cos(np.pi * t)
    return np.column_stack([2 * t - 1, 8 * (t - 0.5) ** 3, third, 10 - 5 * np.exp(t)])

"""The parameters of equation (2) as tables."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.terms import INDIVIDUAL, SUBGROUP, Terms


def factor_table(modes: Sequence[Mode], terms: Terms) -> pl.DataFrame:
    """Return each member's p and its subgroup's q. Those that came after the fit have zeros."""
    tables = []
    for mode, p, q in zip(modes, terms[INDIVIDUAL].factors, terms[SUBGROUP].factors, strict=True):
        labels = {
            "mode": mode.name,
            "member": mode.members,
            "subgroup": pl.Series(mode.groups)[mode.group_of],
        }
        member_p = _padded(p, len(mode.members))
        member_q = _padded(q, len(mode.groups))[mode.group_of]
        tables.append(pl.DataFrame(labels | _columns("factor", member_p, member_q)))
    return pl.concat(tables)


def trend_table(bases: tuple[Floats, Floats], terms: Terms) -> pl.DataFrame:
    """Return the h_j and g, for each row of their (times, size) `bases`."""
    h, g = (basis @ term.coefficients for basis, term in zip(bases, terms, strict=True))
    return pl.DataFrame(_columns("trend", h, g))


def _padded(factors: Floats, rows: int) -> Floats:
    return np.pad(factors, ((0, rows - len(factors)), (0, 0)))


def _columns(word: str, individual: Floats, subgroup: Floats) -> dict[str, Floats]:
    """Name the columns of (n, r) and (n, 1) values: `word_1` to `word_r`, and `subgroup_word`."""
    numbered = {f"{word}_{j}": column for j, column in enumerate(individual.T, start=1)}
    return numbered | {f"subgroup_{word}": subgroup[:, 0]}

"""The parameters of equation (2) as tables."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats
from dtrs_model.panel.modes import Mode
from dtrs_model.solver.terms import Terms


def factor_table(modes: Sequence[Mode], terms: Terms) -> pl.DataFrame:
    """Return each member's p and its subgroup's q. Those that came after the fit have zeros."""

    def padded(factors: Floats, count: int) -> Floats:
        return np.pad(factors, ((0, count - len(factors)), (0, 0)))

    return pl.concat(
        pl.DataFrame(
            {
                "mode": mode.name,
                "member": mode.members,
                "subgroup": pl.Series(mode.groups)[mode.group_of],
            }
            | _named(
                "factor", padded(p, len(mode.members)), padded(q, len(mode.groups))[mode.group_of]
            )
        )
        for mode, p, q in zip(modes, terms[0].factors, terms[1].factors, strict=True)
    )


def trend_table(bases: tuple[Floats, Floats], terms: Terms) -> pl.DataFrame:
    """Return h and g, for each row of their `bases`."""
    own, shared = (basis @ term.coefficients for basis, term in zip(bases, terms, strict=True))
    return pl.DataFrame(_named("trend", own, shared))


def _named(word: str, own: Floats, shared: Floats) -> dict[str, Floats]:
    numbered = {f"{word}_{j}": column for j, column in enumerate(own.T, start=1)}
    return numbered | {f"subgroup_{word}": shared[:, 0]}

"""How rows stand to their rivals, in the terms of `auto/rivals/nested_logit.py`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dtrs_model.auto.parts.part import parts_of_type, product_of
from dtrs_model.auto.parts.rivals import Rivals
from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.features.covariates import partly_planned
from dtrs_model.forecasting.presets.model import Model
from dtrs_model.panel.history import Rows


class Standing(NamedTuple):
    """(rows,) all that it takes to work out G and T. Without rivals, all are zero.

    Attributes:
        block, nest: The codes that name a row's nest.
        appeal: What its deals add to G, if it runs for its item's usual exposure.
        usual_exposure: That exposure.
        own_share, nest_share, closeness, diversion: w, s, k and d.
    """

    block: Ints
    nest: Ints
    appeal: Floats
    usual_exposure: Floats
    own_share: Floats
    nest_share: Floats
    closeness: Floats
    diversion: Floats


def standing(model: Model, rows: Rows) -> Standing:
    codes = (np.zeros(len(rows), int) for _ in range(2))
    result = Standing(*codes, *np.zeros((6, len(rows))))
    for block, rivals, places, some in _by_block(model, rows):
        shelves = rivals.shelves
        item, closeness, diversion = rivals.position_of(some)
        added = shelves.added_appeal(item, product_of(rivals.deals, some))
        result.block[places] = block
        result.nest[places] = shelves.nest_of(some.codes["product"]) + 1
        result.appeal[places] = added * partly_planned(some)
        result.usual_exposure[places] = shelves.usual_exposure[item]
        result.own_share[places] = shelves.own_share[item]
        result.nest_share[places] = shelves.nest_share[item]
        result.closeness[places] = closeness
        result.diversion[places] = diversion
    return result


def nests(model: Model, rows: Rows) -> dict[str, Ints]:
    """Return the `block` and `nest` of `Standing` alone."""
    codes = {name: np.zeros(len(rows), int) for name in ("block", "nest")}
    for block, rivals, places, some in _by_block(model, rows):
        codes["block"][places] = block
        codes["nest"][places] = rivals.shelves.nest_of(some.codes["product"]) + 1
    return codes


def diverted(model: Model, deals: Rows, without: Rows) -> Floats:
    """Return (2, rows) the shares of each deal's gain that close and far rivals lose.

    The shares move a little as a lift grows, so they are taken halfway to it from `without`.
    """
    shares = np.zeros((2, len(deals)))
    for _, rivals, places, some in _by_block(model, deals):
        plain = model.blocks.within(without[places]) if model.blocks else without[places]
        lift = (product_of(rivals.deals, some) + product_of(rivals.deals, plain)) / 2
        competition = rivals.competition(rivals.position_of(some), lift, rivals.sums_of(some))
        shares[:, places] = competition.diverted()
    return shares


def _by_block(model: Model, rows: Rows) -> Iterator[tuple[int, Rivals, Ints, Rows]]:
    """Yield each block that has rivals, its part, its rows' places, and them in its codes."""
    blocks = model.blocks
    block = blocks.of(rows.codes) if blocks else np.zeros(len(rows), int)
    for number, parts in enumerate(model.drivers):
        for rivals in parts_of_type(Rivals, parts):
            if len(places := np.flatnonzero(block == number)):
                some = rows[places]
                yield number, rivals, places, blocks.within(some) if blocks else some

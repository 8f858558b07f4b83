"""What only a stock list has: a column for each store, further counts, and bins."""

import re
from collections.abc import Iterator
from itertools import islice

import polars as pl

from dtrs_model.panel.spelling import known_spellings
from dtrs_pipeline.readers.cells.names import STRONG, WEAK, meanings_in, name_score
from dtrs_pipeline.readers.roles.choice import Choice

COSTS = ("holding_cost", "shortage_cost")
# Any of their cells may be empty.
COUNTS = ("available", "committed", "on_order")
FIGURES = (*COUNTS, "lead_days", "pack", "min_order", "shelf_life_days", *COSTS)
MOST_WORDS = 12
# A larger pack size is a weight or a volume.
LARGEST_PACK = 144


def find_store_columns(choice: Choice) -> None:
    """Take the stock from a column for each store, unless the list has a column of stores."""
    if "store" in choice.chosen or "on_hand" in choice.wanted.named:
        return
    if places := _by_store(choice, "on_hand"):
        choice.chosen.pop("on_hand", None)
        choice.unclear.pop("store", None)
        choice.roles.wide = {place: store for store, place in places.items()}
        choice.roles.across = "store"


def _by_store(choice: Choice, role: str) -> dict[str, int]:
    """Return each store's column of `role`, as in `Incoming Leeds`. `Leeds` alone is its stock."""
    stores = set(choice.wanted.known["store"])
    splits = [
        (column, name, rest)
        for column in choice.free()
        if column.figures.count() or len(column.distinct) < 2
        for name, rest in _splits(column.header)
    ]
    names = pl.Series([name for _, name, _ in splits], dtype=pl.String)
    names = names.replace(known_spellings(names, stores))
    scores: dict[str, list[tuple[float, int]]] = {}
    for (column, _, rest), name in zip(splits, names, strict=True):
        score = name_score(role, rest) if rest else STRONG * (role == "on_hand")
        if name in stores and score >= STRONG:
            scores.setdefault(name, []).append((score - column.blank, column.place))
    return {store: max(columns)[1] for store, columns in scores.items()}


def _splits(header: str) -> Iterator[tuple[str, str]]:
    """Yield each start and each end of a `header` that may be a store's name, and the rest."""
    yield header, ""
    for gap in islice(re.finditer(r"[\s_:(\[-]+", header), MOST_WORDS):
        start, end = header[: gap.start()], header[gap.end() :].rstrip(")]")
        yield start, end
        yield end, start


def find_stock_figures(choice: Choice) -> None:
    roles, figures = choice.roles, list(FIGURES)
    if "on_hand" in choice.chosen and "available" in meanings_in(choice.chosen["on_hand"].header):
        if name := choice.wanted.named.get("committed"):
            roles.notes.append(
                f"{name!r} is taken off {choice.chosen['on_hand'].name!r}, as asked. If that is "
                "what is free to sell already, leave columns.committed out."
            )
        else:
            # What is committed has been taken off already.
            figures.remove("committed")
    for role in figures:
        if roles.wide and role in COUNTS:
            _take_for_each_store(choice, role)
            continue
        choice.take_given(role)
        choice.find(role)
        if (column := choice.chosen.pop(role, None)) is None:
            continue
        guessed = column.header != role and role not in choice.given
        if not (role == "pack" and guessed and (column.figures > LARGEST_PACK).any()):
            roles.covariates[role] = column.place
    bins = [each for each in choice.free() if each.score("bin") >= STRONG]
    # Places that are not stores of the sales: the warehouse of a single shop, or its shelves.
    bins += [c for c in choice.free() if meanings_in(c.header) & {"store", "depot"} and c.is_text]
    roles.bins = tuple(dict.fromkeys(column.place for column in bins))


def _take_for_each_store(choice: Choice, role: str) -> None:
    if places := _by_store(choice, role):
        choice.roles.by_store[role] = places
        choice.roles.covariates[role] = min(places.values())
    for column in choice.free() if role != "available" else ():
        if column.score(role) >= WEAK and column.figures.abs().sum():
            choice.roles.notes.append(
                f"Warning: {column.name!r} is not counted, since it names no store of the sales. "
                "Add the store to its header."
            )

"""What only a stock list has: a column for each store, further counts, and bins."""

import polars as pl

from dtrs_model.panel.spelling import known_spellings
from dtrs_pipeline.readers.cells.names import STRONG, meanings_in, name_score
from dtrs_pipeline.readers.roles.choice import Choice

# Any of their cells may be empty.
FIGURES = ("available", "committed", "on_order", "lead_days", "pack")
# A larger pack size is a weight or a volume.
LARGEST_PACK = 144


def find_store_columns(choice: Choice) -> None:
    """Take the columns that are named after known stores: `Leeds`, or `Current quantity Leeds`."""
    if "store" in choice.chosen or "on_hand" in choice.wanted.named:
        return
    readings = [
        (column, " ".join(name), " ".join(rest))
        for column in choice.free()
        if column.figures.count() or len(column.distinct) < 2
        for words in [column.header.replace("_", " _ ").split()[:12]]
        for cut in range(len(words))
        for name, rest in ((words[cut:], words[:cut]), (words[:cut], words[cut:]))
    ]
    names = pl.Series([name.replace(" _ ", "_") for _, name, _ in readings], dtype=pl.String)
    stores = set(choice.wanted.known.get("store", ()))
    spellings = known_spellings(names := names.str.strip_chars(" ()[]:-_"), stores)
    best: dict[str, tuple[float, int]] = {}
    for (column, _, rest), name in zip(readings, names.replace(spellings), strict=True):
        score = name_score("on_hand", rest) - column.blank if rest else STRONG
        if name in stores and score >= STRONG and score > best.get(name, (0, 0))[0]:
            best[name] = (score, column.place)
    if best:
        choice.chosen.pop("on_hand", None)
        choice.roles.wide = {place: store for store, (_, place) in best.items()}
        choice.roles.across = "store"


def find_stock_figures(choice: Choice) -> None:
    roles = choice.roles
    # Beside a column for each store, a further count is that of no single one.
    figures = ["lead_days", "pack"] if roles.wide else list(FIGURES)
    if "on_hand" in choice.chosen and "available" in meanings_in(choice.chosen["on_hand"].header):
        # What is committed has been taken off already.
        figures = [role for role in figures if role != "committed"]
    for role in figures:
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

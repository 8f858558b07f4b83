"""Ranked lists: picking the best of many scores, and scoring the lists against what happened."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.errors import InputError
from dtrs_model.common.tables import (
    DataFrame,
    DataFrameOrQuery,
    column_names,
    is_pandas,
    refuse,
    refuse_non_numbers,
    streamed,
    text_of,
    to_lazy,
)


def best_columns(scores: Floats, top: int) -> tuple[Ints, Ints]:
    """Return the row and column of the `top` scores in each row, best first.

    Scores of minus infinity are left out. Of equal scores, the earlier column comes first.
    """
    is_kept = scores > -np.inf
    if top < scores.shape[1]:
        is_kept &= scores >= np.partition(scores, -top, axis=1)[:, -top, None]
    row, column = np.nonzero(is_kept)
    order = np.lexsort((-scores[row, column], row))
    order = order[ranks_within(row) <= top]
    return row[order], column[order]


def ranks_within(row: Ints) -> Ints:
    """Number the entries of each run of a sorted `row`, from 1."""
    return np.arange(1, len(row) + 1) - np.searchsorted(row, row)


def score_ranking(
    recommended: DataFrame,
    later_events: DataFrameOrQuery,
    mode: str | None = None,
    by: Sequence[str] | None = None,
) -> DataFrame:
    """Score ranked lists by what happened afterwards.

    A hit is a listed member that has a later event with the list's query. For lists of length k,
    and a query with later events on n members,

        NDCG   = sum over hits of 1 / log2(rank + 1),  over that sum for ranks 1 to min(n, k)
        recall = hits / n

    Both are averaged over the lists whose query has any later event. Lists that leave out what was
    seen cannot hit a repeat purchase, so give only first purchases to score those out of 1.

    Args:
        recommended: The answer of `DTRS.recommend` or `Forecaster.recommend`, or any table with a
            query's ids, `rank` and the ranked member.
        later_events: A table with the same ids. Rows whose `units` are not above 0 do not count.
        mode: The column that was ranked. By default the first after `rank` that leaves an id
            before it, and else the last id.
        by: The columns that tell one list from another. By default the ids before `mode`.

    Returns:
        One row, with the number of `lists` that were scored, their length `top`, `ndcg` and
        `recall`. It is pandas if `recommended` is.

    Raises:
        InputError: If the tables share too few columns, a list has a rank or a member twice, or no
            list has a later event.

    Example:
        >>> import polars as pl
        >>> from dtrs_model import score_ranking
        >>> lists = pl.DataFrame({"user": "ann", "rank": [1, 2, 3], "item": ["gin", "tea", "jam"]})
        >>> later = pl.DataFrame({"user": "ann", "item": ["jam"]})
        >>> score_ranking(lists, later).row(0, named=True)
        {'lists': 1, 'top': 3, 'ndcg': 0.5, 'recall': 1.0}
    """
    mode, by = _roles(column_names(recommended), column_names(later_events), mode, by)
    keys = [*by, mode]
    lists = streamed(_with_text_ids(to_lazy(recommended, [*keys, "rank"]), keys))
    refuse_non_numbers(lists, "rank")
    refuse(lists, pl.col("rank") < 1, "have a rank below 1", "Number each list from 1.")
    for name in ("rank", mode):
        fix = "If the lists are for several times, add the time to by=."
        refuse(lists, pl.len().over(*by, name) > 1, f"repeat a {name} within a list", fix)

    events = to_lazy(later_events, keys, ["units"])
    if "units" in events.collect_schema():
        events = events.filter(pl.col("units") > 0)
    relevant = streamed(_with_text_ids(events.select(keys), keys).unique())
    relevant = relevant.join(lists, by, "semi").join(lists, keys, "left")
    if relevant.is_empty():
        raise InputError(f"No list has a later event with the same {', '.join(by)}. Check the ids.")

    gain = 1 / (pl.col("rank") + 1).log(2)
    by_list = relevant.group_by(by).agg(n_=pl.len(), hits_=pl.count("rank"), gain_=gain.sum())
    count, hits, gains = (by_list.sort(by)[name].to_numpy() for name in ("n_", "hits_", "gain_"))
    top = int(lists["rank"].to_numpy().max())
    ideal_gains = np.cumsum(1 / np.log2(np.arange(2, top + 2)))[np.minimum(count, top) - 1]
    scores = {"ndcg": np.mean(gains / ideal_gains), "recall": np.mean(hits / count)}
    table = pl.DataFrame([{"lists": len(by_list), "top": top} | scores])
    return table.to_pandas() if is_pandas(recommended) else table


def _roles(
    listed: list[str], later: list[str], mode: str | None, by: Sequence[str] | None
) -> tuple[str, list[str]]:
    """Fill in `mode` and `by` from the columns of the two tables."""
    if "rank" not in listed:
        raise InputError(f"The lists have no column 'rank'. They have {listed}.")
    ids = [name for name in listed if name in later and name != "rank"]
    if len(ids) < 2:
        raise InputError(
            f"The lists and the events share only the column(s) {ids}. Both need the query's ids "
            "and the ranked member, under the same names."
        )
    if mode is None:
        after_rank = [name for name in ids[1:] if listed.index(name) > listed.index("rank")]
        mode = after_rank[0] if after_rank else ids[-1]
    if mode not in ids:
        raise InputError(f"mode is {mode!r}; use one of {ids}.")
    if by is None:
        by = ids[: ids.index(mode)] or ids[1:]
    return mode, [by] if isinstance(by, str) else list(by)


def _with_text_ids(rows: pl.LazyFrame, names: list[str]) -> pl.LazyFrame:
    schema = rows.collect_schema()
    return rows.with_columns(text_of(name, schema[name]) for name in names)

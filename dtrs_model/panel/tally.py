"""Tallies: lines of sales summed by period, in a form that can be summed again.

A tally is an Arrow table. Ids and labels are dictionary columns, so all work is done on integers.
`date` is that of the period, `days` has a bit for each day of it with a line, and `lines`,
`units` and `exposure` are sums. Tallies of separate files merge into that of all their lines.
A covariate that is a number is summed too, beside the count of lines that have it.
Likewise `paid_price` is the revenue, beside the count of the units that earned it, and
`cost` is what those units cost in all.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from dtrs_model.common.arrays import (
    Ints,
    code_type,
    determines,
    distinct,
    lexical_order,
    run_starts,
)
from dtrs_model.panel.calendar import Calendar
from dtrs_model.panel.layout import COST, PAID_PRICE, Layout

# The code of an empty cell.
EMPTY = -1
# Of several texts in one period, any other is kept before these.
NOTHING = ("", "-", "0", "false", "n", "no", "none", "normal", "regular")
# The cost of a line without a sale counts as that of so many units: only where nothing sold.
LEAST_UNITS = 2.0**-60
_SUMS = {"lines": np.add, "units": np.add, "exposure": np.add, "days": np.bitwise_or}


def coded(codes: Ints, names: pa.Array | Sequence[str]) -> pa.Array:
    """Return the dictionary column of `names` at `codes`, which may be `EMPTY`."""
    blank = codes == EMPTY if codes.min(initial=0) < 0 else None
    indices = pa.array(codes.astype(np.int32, copy=False), mask=blank)
    return pa.DictionaryArray.from_arrays(indices, pa.array(names, pa.string()), safe=False)


def codes_of(column: pa.ChunkedArray) -> tuple[Ints, pa.Array]:
    """Return a dictionary column's codes and names, with the names distinct and sorted."""
    # Each chunk has a dictionary of its own. `places` puts all their entries among `names`.
    entries = pa.chunked_array([chunk.dictionary for chunk in column.chunks], pa.string())
    names = entries.unique().drop_null().sort()
    places = pc.index_in(entries, names).fill_null(EMPTY).to_numpy().astype(code_type(len(names)))
    parts = [np.empty(0, places.dtype)]
    first = 0
    for chunk in column.chunks:
        recoded = places[first : first + len(chunk.dictionary)]
        first += len(chunk.dictionary)
        indices = chunk.indices.fill_null(EMPTY) if chunk.null_count else chunk.indices
        parts.append(np.append(recoded, recoded.dtype.type(EMPTY)).take(indices.to_numpy()))
    return np.concatenate(parts), names


def day_numbers(table: pa.Table) -> tuple[Ints, np.ndarray]:
    """Return each row's `date` as a place in a run of days, and that run."""
    days = table["date"].cast(pa.int32()).to_numpy()
    first, last = (days.min(), days.max()) if len(days) else (0, 0)
    return days - first, np.arange(first, last + 1).astype("datetime64[D]")


def from_frame(lines: pl.DataFrame) -> pa.Table:
    """Convert lines in the standard columns, coding their text."""

    def converted(column: pl.Series) -> pa.Array:
        if not isinstance(column.dtype, pl.String | pl.Categorical | pl.Enum):
            return column.to_arrow()
        return column.cast(pl.String).to_arrow().cast(pa.string()).dictionary_encode()

    return pa.table({column.name: converted(column) for column in lines})


def to_frame(table: pa.Table, coded: bool = False) -> pl.DataFrame:
    """Convert a merged tally. Its text may stay `coded`, as an `Enum`."""

    def decoded(name: str) -> pl.Series:
        if not pa.types.is_dictionary(table[name].type):
            return pl.Series(name, table[name])
        whole = table[name].combine_chunks()
        names = pl.Series(name, whole.dictionary)
        return (names.cast(pl.Enum(names)) if coded else names).gather(pl.Series(whole.indices))

    return pl.DataFrame(map(decoded, table.column_names))


def tally(lines: pa.Table, layout: Layout, calendar: Calendar) -> pa.Table:
    """Sum `lines`, whose `date` is any day, by period. They may be tallies by day."""
    return merged(redated(with_counts(lines, layout), calendar), layout)


def count_of(covariate: str) -> str:
    """Name the column that counts the lines behind a covariate's sum."""
    return f"lines with {covariate}"


def with_counts(lines: pa.Table, layout: Layout) -> pa.Table:
    """Make the numbers among the covariates of `lines` ready to be summed."""
    if "price" in layout.prices and "price" in _numbers(lines) and "units" in lines.column_names:
        lines = _with_revenue(lines)
    if layout.has_cost and COST in _numbers(lines) and count_of(COST) not in lines.column_names:
        lines = _with_total_cost(lines)
    for name in layout.details:
        if count_of(name) not in lines.column_names and name in _numbers(lines):
            values = lines[name].cast(pa.float64()).to_numpy()
            is_given = np.isfinite(values) & ((values > 0) | (name not in layout.prices))
            lines = lines.drop_columns(name).append_column(name, [np.where(is_given, values, 0)])
            lines = lines.append_column(count_of(name), [is_given.astype(np.int32)])
    return lines


def _with_revenue(lines: pa.Table) -> pa.Table:
    """Put each line's revenue in `paid_price`, beside its units, unless that has been done."""
    if count_of("price") in lines.column_names:
        return lines
    paid = [PAID_PRICE] if PAID_PRICE in lines.column_names else []
    price = pc.coalesce(*(lines[name].cast(pa.float64()) for name in (*paid, "price"))).to_numpy()
    units = lines["units"].to_numpy()
    is_given = np.isfinite(price) & (price > 0) & (units > 0)
    units = np.where(is_given, units, 0.0)
    revenue = np.where(is_given, price, 0) * units
    lines = lines.drop_columns(paid).append_column(PAID_PRICE, [revenue])
    return lines.append_column(count_of(PAID_PRICE), [units])


def _with_total_cost(lines: pa.Table) -> pa.Table:
    """Put what each line's units cost in `cost`, beside those units. A plan's lines count alike."""
    cost = lines[COST].cast(pa.float64()).to_numpy()
    units = lines["units"].to_numpy() if "units" in lines.column_names else 1.0
    is_given = np.isfinite(cost) & (cost >= 0)
    units = np.where(is_given, np.maximum(units, LEAST_UNITS), 0.0)
    lines = lines.drop_columns(COST).append_column(COST, [np.where(is_given, cost, 0) * units])
    return lines.append_column(count_of(COST), [units])


def with_means(rows: pl.DataFrame) -> pl.DataFrame:
    """Turn the sums of covariates into means over their lines."""
    names = [name for name in rows.columns if count_of(name) in rows.columns]
    means = ((pl.col(name) / pl.col(count_of(name))).fill_nan(None) for name in names)
    return rows.with_columns(means).drop(map(count_of, names))


def _numbers(table: pa.Table) -> list[str]:
    return [field.name for field in table.schema if not pa.types.is_dictionary(field.type)]


def redated(lines: pa.Table, calendar: Calendar) -> pa.Table:
    """Return `lines`, or tallies by day, as tallies by period that are yet to be merged."""
    day, days = day_numbers(lines)
    dates, bits = calendar.dates_and_bits(days)
    columns = {"date": pa.array(dates).take(day), "days": bits.take(day)}
    if "lines" not in lines.column_names:
        columns["lines"] = np.ones(len(lines), dtype=np.int32)
    return pa.table(dict(zip(lines.column_names, lines, strict=True)) | columns)


def merged(tallies: pa.Table, layout: Layout, latest_label_wins: bool = False) -> pa.Table:
    """Sum the rows that share their period, ids and labels, and sort them by period and `order`.

    So that no offer parts into two rows, a member's latest label of the period fills its empty
    ones, and with `latest_label_wins` replaces the others too.
    """
    present = tallies.column_names
    codes = {}
    names = {}
    for name in filter(present.__contains__, (*layout.ids, *layout.labels)):
        codes[name], names[name] = codes_of(tallies[name])
    day, days = day_numbers(tallies)
    period = day.astype(code_type(len(days)))
    keys = [period, *(codes[name] for name in order(layout))]
    for mode, label in layout.modes.items():
        if label in codes and not determines(codes[mode], codes[label]):
            latest = _latest_labels(period, codes[mode], codes[label], tallies["days"].to_numpy())
            codes[label] = np.where(
                latest_label_wins | (codes[label] == EMPTY), latest, codes[label]
            )
            keys.append(codes[label] - EMPTY)

    rows = lexical_order(keys)
    ordered = [key.take(rows) for key in keys]
    starts = run_starts(ordered)
    nothing_merges = len(starts) == len(rows)
    first = rows if nothing_merges else rows.take(starts)
    columns = {name: coded(codes[name].take(first), names[name]) for name in codes}
    columns["date"] = pa.array(days).take(day.take(first))
    numbers = [name for name in present if count_of(name) in present]
    sums = _SUMS | dict.fromkeys([*numbers, *map(count_of, numbers)], np.add)
    for name in filter(present.__contains__, sums):
        # A file may lack the prices that others have.
        values = tallies[name].fill_null(0).to_numpy().take(rows)
        columns[name] = (
            values if nothing_merges else sums[name].reduceat(values, starts, dtype=values.dtype)
        )
    for name in (name for name in layout.drivers if name in present and name not in numbers):
        columns[name] = _telling_texts(tallies[name], rows, starts)
    return pa.table(columns)


def _telling_texts(column: pa.ChunkedArray, rows: Ints, starts: Ints) -> pa.Array:
    """Return one text for each run of `rows`: the last in the alphabet that is not `NOTHING`."""
    code, texts = codes_of(column)
    # The last place is for `EMPTY`.
    tells = np.array([*(text.lower() not in NOTHING for text in texts.to_pylist()), False])
    priority = code + len(texts) * tells[code]
    best = np.maximum.reduceat(priority.take(rows), starts)
    return coded(np.where(best < len(texts), best, best - len(texts)), texts)


def _latest_labels(period: Ints, member: Ints, label: Ints, days: Ints) -> Ints:
    """Return for each row the label that its member had last in that period, or `EMPTY`."""
    keys, group = distinct([period, member], [int(period.max()) + 1, int(member.max()) + 1])
    count = int(label.max()) + 1
    # The highest bit of `days`. With the label as a lower digit, one maximum finds both.
    last_day = np.frexp(days)[1].astype(np.int64)
    best = np.full(len(keys), EMPTY)
    np.maximum.at(best, group, np.where(label == EMPTY, EMPTY, last_day * count + label))
    return np.where(best == EMPTY, EMPTY, best % count)[group]


def order(layout: Layout) -> list[str]:
    """Return the ids as tallies are sorted: promotion last, so that an item's rows are a run."""
    return sorted(layout.ids, key=lambda name: name == "promotion")


def with_label(table: pa.Table, pairs: pl.DataFrame) -> pa.Table:
    """Label rows by `pairs` of an id and its label. Ids not among them keep their own, if any."""
    mode, label = pairs.columns
    member, members = codes_of(table[mode])
    names = pa.array(pairs[label].to_list(), pa.string())
    listed = pc.index_in(members, pa.array(pairs[mode].to_list(), pa.string()))
    codes = listed.fill_null(EMPTY).to_numpy().take(member)
    if label in table.column_names:
        old_codes, old_names = codes_of(table[label])
        codes = np.where(codes == EMPTY, old_codes, codes + len(old_names))
        names = pa.concat_arrays([old_names, names])
        table = table.drop_columns(label)
    return table.append_column(label, coded(codes, names))

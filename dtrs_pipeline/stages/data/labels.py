"""The subgroup of every store, product and promotion: its market, category or promotion group."""

from datetime import date
from functools import partial
from typing import Any

import polars as pl

from dtrs_model.common.tables import plain_text
from dtrs_model.panel.attributes import AttributeTables, joined
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import SERIES, STANDARD_MODES, UNLABELLED
from dtrs_model.panel.modes import compacted
from dtrs_pipeline.readers.panel.continuity import stores_cut_short
from dtrs_pipeline.readers.sources.attributes import read_attributes
from dtrs_pipeline.readers.sources.descriptions import read_descriptions
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, table_of
from dtrs_pipeline.stages.data.extracts import RAW_EXTRACTS, extracts_of, source_fingerprints
from dtrs_pipeline.stages.data.losses import earlier_set, first_date_of_note, silent_members
from dtrs_pipeline.stages.data.panel import (
    MONTHLY_PANEL,
    panel_months,
)
from dtrs_pipeline.stages.data.periods import PERIOD_LABELS
from dtrs_pipeline.stages.data.sums import sums_by_period
from dtrs_pipeline.workspace.files import digest, file_digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet

DESCRIPTIONS = "labels/descriptions.parquet"
# For the stores and for the products: their ids, and their attributes as text.
ATTRIBUTES = "labels/{}_attributes.parquet"
# For each mode: its members' `units` by `date`.
SUMS = "labels/{}_sums.parquet"
# Of a product's periods, those with the furthest prices are enough to show. A large panel has
# millions.
FURTHEST_PRICES = 3


def label_members(mode: str, task: Task) -> Summary:
    """Label each member of `mode`. Also gate those that fell silent, and products' prices."""
    label = STANDARD_MODES[mode]
    published = earlier_set(task, source_fingerprints(task.workspace))
    extracts = extracts_of(task.workspace)
    last = extracts.coverage.dates[-1]
    calendar = extracts.calendar.at_least_weekly(last)
    priced = mode == "product" and "price" in extracts.layout.prices
    by_period = _kept_sums(task, [mode, label], priced)

    keys = [pl.col(mode), pl.col(label)]
    if mode in SERIES:
        # The periods that cannot show who fell silent are lumped together.
        keys.append(
            calendar.dates().clip(lower_bound=first_date_of_note(last, published, calendar))
        )
    sums = plain_text(by_period.group_by(keys).agg(pl.sum("units"), last=pl.max("date")))
    labels = _gated_labels(task, mode, sums, extracts.latest_label_wins)
    if mode in SERIES:
        sales = sums.group_by(mode, "date").agg(pl.sum("units").round(6), pl.max("last"))
        cut_short = stores_cut_short(extracts) if mode == "store" else {}
        task.gate(silent_members(mode, sales, calendar, published, cut_short), f"silent_{mode}s")
    if priced:
        task.gate(_price_jumps(by_period), "product_prices")

    if mode == "product":
        descriptions = read_descriptions(task.settings, labels[mode])
        descriptions.write_parquet(task.draft(DESCRIPTIONS))
        _draft_attributes(task, descriptions)
    labels.write_parquet(task.draft())
    return Summary.of(labels, subgroups=labels[label].n_unique())


def _draft_attributes(task: Task, descriptions: pl.DataFrame) -> None:
    """Read those of stores too, since a column's values tell whose it is."""
    tables = _described(read_attributes(task.settings), descriptions)
    for mode in SERIES:
        table = tables.get(mode, pl.DataFrame(schema={mode: pl.String}))
        table.write_parquet(task.draft(ATTRIBUTES.format(mode)))


def _described(tables: AttributeTables, descriptions: pl.DataFrame) -> AttributeTables:
    if descriptions.is_empty():
        return tables
    return tables | {"product": joined(descriptions, tables.get("product", descriptions))}


def attributes_until(task: Task, products: pl.Series, last: date) -> AttributeTables:
    """Return `attributes_of` as a run would have read them on the `last` day."""
    if not attributes_of(task.workspace):
        return {}
    descriptions = read_descriptions(task.settings, products, last)
    tables = _described(read_attributes(task.settings, last), descriptions)
    return {mode: tables[mode] for mode in SERIES if len(tables.get(mode, ()))}


def attributes_of(workspace: Workspace) -> AttributeTables:
    """Return the attributes that the model is to use: those named, and any descriptions."""
    if workspace.settings().forecast.preset == "paper":
        return {}
    tables = {m: pl.read_parquet(workspace / ATTRIBUTES.format(m), glob=False) for m in SERIES}
    return {mode: table for mode, table in tables.items() if len(table)}


def _attribute_sources(workspace: Workspace) -> dict[str, Any]:
    """Fingerprint the files of named attributes, which may change while the panel does not."""
    settings = workspace.settings()
    if not settings.attributes or not (workspace / RAW_EXTRACTS.path).is_file():
        return {}
    lookups = [file_digest(path) for path in settings.lookups.values() if path.is_file()]
    return {"attributes": [*settings.attributes, *lookups, *sorted(source_fingerprints(workspace))]}


def _gated_labels(task: Task, mode: str, sums: pl.DataFrame, latest_wins: bool) -> pl.DataFrame:
    """Return each member with its one label. `sums` has the `last` date of each such pair."""
    label = STANDARD_MODES[mode]
    pairs = sums.group_by(mode, label).agg(date=pl.max("last"))
    # An empty label is no conflict: the member takes the one that it has elsewhere.
    has_label = pl.col(label).is_not_null()
    pairs = pairs.filter(has_label | ~has_label.any().over(mode)).sort(mode, "date", label)

    # Each of the two shares stands on the rows that it counts, and is 0 on the others.
    share_relabelled = pl.lit(0.0)
    if latest_wins:
        relabelled = pairs.filter(pl.col(mode).is_duplicated())[mode].unique()
        share = len(relabelled) / pairs[mode].n_unique()
        share_relabelled = pl.col(mode).is_in(relabelled.implode()) * share
        pairs = pairs.unique(mode, keep="last", maintain_order=True)
    if not pairs[label].count():
        task.notice(f"No row has a {label}. If it comes from a lookup, compare the ids there.")
    labels = pairs.select(mode, pl.col(label).fill_null(UNLABELLED))
    is_unlabelled = pl.col(label) == UNLABELLED
    task.gate(
        labels,
        labels=pl.len().over(mode),
        share_relabelled=share_relabelled,
        share_unlabelled=is_unlabelled * is_unlabelled.mean(),
    )
    return labels


def _kept_sums(task: Task, keys: list[str], priced: bool) -> pl.DataFrame:
    """Return `sums_by_period`, reading only the months that have changed since the last build."""
    name = SUMS.format(keys[0])
    rules = (release(), keys, priced)
    months = panel_months(task.workspace)
    now = {MONTHS.key(month): digest(rules, content) for month, content in months.items()}
    then = task.previous.sources if task.has(name) else {}
    task.record.sources.update(now)
    unchanged = [month for month in months if then.get(MONTHS.key(month)) == now[MONTHS.key(month)]]

    parts = []
    if unchanged:
        earlier = pl.read_parquet(task.workspace / name, glob=False)
        parts.append(earlier.filter(MONTHS.dates().is_in(unchanged)))
    if changed := months.keys() - unchanged:
        parts.append(sums_by_period(task, keys, changed, priced))
    sums = pl.concat(parts)
    sums = sums.with_columns(map(compacted, sums[keys])).sort("date", *keys)
    write_parquet(sums, task.draft(name))
    return sums


def _price_jumps(sums: pl.DataFrame) -> pl.DataFrame:
    """Return the periods in which each product's price is furthest from its `usual` one.

    The usual price is the median of the periods' geometric means. With it,
    price_jump = max(usual / lowest, highest / usual).
    """
    by_period = sums.filter(pl.col("priced") > 0).group_by("product", "date")
    mean_log = pl.sum("logs") / pl.sum("priced")
    prices = by_period.agg(pl.min("lowest"), pl.max("highest"), usual=mean_log)
    usual = pl.col("usual")
    prices = prices.with_columns(usual.median().exp().over("product").round_sig_figs(6))
    jump = pl.max_horizontal(usual / pl.col("lowest"), pl.col("highest") / usual)
    prices = prices.with_columns(price_jump=jump)
    rank = pl.col("price_jump").rank("dense", descending=True).over("product")
    return plain_text(prices.filter(rank <= FURTHEST_PRICES)).sort("product", "date")


def descriptions_of(workspace: Workspace) -> dict[str, str]:
    return dict(pl.read_parquet(workspace / DESCRIPTIONS, glob=False).iter_rows())


def with_descriptions(workspace: Workspace, rows: pl.DataFrame) -> pl.DataFrame:
    """Put a `description` after the product, if the sales have any."""
    descriptions = pl.read_parquet(workspace / DESCRIPTIONS, glob=False)
    if descriptions.is_empty():
        return rows
    texts = rows["product"].replace_strict(*descriptions, default=None, return_dtype=pl.String)
    return rows.clone().insert_column(rows.columns.index("product") + 1, texts.alias("description"))


def sales_in_brief(workspace: Workspace) -> str:
    """Give the figures by which a person can check the panel against its source."""
    extracts = extracts_of(workspace)
    calendar = extracts.calendar
    dates = extracts.coverage.dates
    stores, products = (len(table_of(workspace, MEMBER_LABELS[mode])) for mode in SERIES)
    used, read = (
        f"{round(table['units'].sum(), 3):,.15g}" for table in (extracts.totals, extracts.ledger)
    )
    text = (
        f"{used} units, {stores:,} store(s), {products:,} product(s), "
        f"{calendar.key(dates[0])} to {calendar.key(dates[-1])}"
    )
    if used != read:
        text += f" ({read} units with the {calendar.period}s left out)"
    return text


def _stage(mode: str) -> Stage:
    contracts = [f"{mode}_labels"]
    if mode in SERIES:
        contracts.append(f"silent_{mode}s")
    if mode == "product":
        contracts.append("product_prices")
    return Stage(
        name=f"{mode}_labels",
        inputs=(MONTHLY_PANEL,),
        contracts=tuple(contracts),
        path=f"labels/{mode}.parquet",
        build=partial(label_members, mode),
        settings=("sales.label_changes",),
        derived=_attribute_sources if mode == "product" else lambda workspace: {},
    )


MEMBER_LABELS = {mode: _stage(mode) for mode in STANDARD_MODES}
LABELS = (*MEMBER_LABELS.values(), PERIOD_LABELS)

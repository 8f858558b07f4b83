"""The subgroup of every store, product and promotion: its market, category or promotion group."""

from functools import partial

import polars as pl

from dtrs_model.common.tables import plain_text
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import SERIES, STANDARD_MODES, UNLABELLED
from dtrs_model.panel.modes import compacted
from dtrs_pipeline.readers.panel.continuity import stores_cut_short
from dtrs_pipeline.readers.sources.descriptions import read_descriptions
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.extracts import published_extracts, source_fingerprints
from dtrs_pipeline.stages.data.losses import earlier_set, first_date_of_note, silent_members
from dtrs_pipeline.stages.data.panel import (
    MONTHLY_PANEL,
    panel_months,
)
from dtrs_pipeline.stages.data.periods import PERIOD_LABELS
from dtrs_pipeline.stages.data.sums import sums_by_period
from dtrs_pipeline.workspace.files import digest
from dtrs_pipeline.workspace.folder import Workspace
from dtrs_pipeline.workspace.parquet import write_parquet

DESCRIPTIONS = "labels/descriptions.parquet"


def label_members(mode: str, task: Task) -> Summary:
    label = STANDARD_MODES[mode]
    published = earlier_set(task, source_fingerprints(task.workspace))
    extracts = published_extracts(task.workspace)
    calendar = extracts.calendar.at_least_weekly(last := extracts.coverage.dates[-1])
    # The periods that cannot show who fell silent are lumped together.
    start = first_date_of_note(last, published, calendar)
    priced = mode == "product" and "price" in extracts.layout.prices
    by_period = _kept_sums(task, [mode, label], priced)
    dates = [calendar.dates().clip(lower_bound=start)] * (mode in SERIES)
    groups = by_period.group_by(mode, label, *dates).agg(pl.sum("units"), last=pl.max("date"))
    sums = plain_text(groups)
    seen = sums.group_by(mode, label).agg(date=pl.max("last"))
    # An empty label is no conflict: the member takes the one that it has elsewhere.
    known = pl.col(label).is_not_null()
    pairs = seen.filter(known | ~known.any().over(mode)).sort(mode, "date", label)
    changed = pl.col(mode).is_duplicated()
    members, relabelled = pairs[mode].n_unique(), pl.lit(0.0)
    if extracts.latest_label_wins:
        movers = pairs.filter(changed)[mode].unique()
        relabelled = pl.col(mode).is_in(movers.implode()) * (len(movers) / members)
        pairs = pairs.unique(mode, keep="last", maintain_order=True)
    if not pairs[label].count():
        task.notice(f"No row has a {label}. If it comes from a lookup, compare the ids there.")
    labels = pairs.select(mode, pl.col(label).fill_null(UNLABELLED))
    blank = pl.col(label) == UNLABELLED
    shares = {"share_relabelled": relabelled, "share_unlabelled": blank * blank.mean()}
    task.gate(labels, labels=pl.len().over(mode), **shares)
    if mode in SERIES:
        sales = sums.group_by(mode, "date").agg(pl.sum("units").round(6), pl.max("last"))
        cut_short = stores_cut_short(extracts) if mode == "store" else {}
        task.gate(silent_members(mode, sales, calendar, published, cut_short), f"silent_{mode}s")
    if priced:
        task.gate(_price_jumps(by_period), "product_prices")
    if mode == "product":
        read_descriptions(task.settings, labels[mode]).write_parquet(task.draft(DESCRIPTIONS))
    labels.write_parquet(task.draft())
    return Summary.of(labels, subgroups=labels[label].n_unique())


def _kept_sums(task: Task, keys: list[str], priced: bool) -> pl.DataFrame:
    """Return `sums_by_period`, reading only the months that have changed since the last build."""
    name, rules = f"labels/{keys[0]}_sums.parquet", (release(), keys, priced)
    months = {month: digest(rules, each) for month, each in panel_months(task.workspace).items()}
    task.record.sources.update({MONTHS.key(month): each for month, each in months.items()})
    then = task.previous.sources if task.has(name) else {}
    kept, found = [m for m, each in months.items() if then.get(MONTHS.key(m)) == each], []
    if kept:
        earlier = pl.read_parquet(task.workspace / name, glob=False)
        found.append(earlier.filter(MONTHS.dates().is_in(kept)))
    if changed := months.keys() - kept:
        found.append(sums_by_period(task, keys, changed, priced))
    sums = pl.concat(found)
    sums = sums.with_columns(map(compacted, sums[keys])).sort("date", *keys)
    write_parquet(sums, task.draft(name))
    return sums


def _price_jumps(sums: pl.DataFrame) -> pl.DataFrame:
    by_period, usual = (
        sums.filter(pl.col("priced") > 0).group_by("product", "date"),
        pl.col("usual"),
    )
    prices = by_period.agg(
        pl.min("lowest"), pl.max("highest"), usual=pl.sum("logs") / pl.sum("priced")
    )
    prices = prices.with_columns(usual.median().exp().over("product").round_sig_figs(6))
    jump = pl.max_horizontal(usual / pl.col("lowest"), pl.col("highest") / usual)
    prices = prices.with_columns(price_jump=jump)
    # A product's furthest periods are enough to show, and a large panel has millions.
    furthest = pl.col("price_jump").rank("dense", descending=True).over("product") <= 3
    return plain_text(prices.filter(furthest)).sort("product", "date")


def with_descriptions(workspace: Workspace, rows: pl.DataFrame) -> pl.DataFrame:
    """Put a `description` after the product, if the sales have any."""
    known = pl.read_parquet(workspace / DESCRIPTIONS, glob=False)
    if known.is_empty():
        return rows
    texts = rows["product"].replace_strict(*known, default=None, return_dtype=pl.String)
    return rows.clone().insert_column(rows.columns.index("product") + 1, texts.alias("description"))


def sales_in_brief(workspace: Workspace) -> str:
    """Give the figures by which a person can check the panel against its source."""
    extracts = published_extracts(workspace)
    dates, key = extracts.coverage.dates, extracts.calendar.key
    stores, products = (len(read_published(workspace, MEMBER_LABELS[mode])) for mode in SERIES)
    used, read = (
        f"{round(each['units'].sum(), 3):,.15g}" for each in (extracts.totals, extracts.ledger)
    )
    return (
        f"{used} units, {stores:,} store(s), {products:,} product(s), "
        f"{key(dates[0])} to {key(dates[-1])}"
    ) + f" ({read} units with the {extracts.calendar.period}s left out)" * (used != read)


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
    )


MEMBER_LABELS = {mode: _stage(mode) for mode in STANDARD_MODES}
LABELS = (*MEMBER_LABELS.values(), PERIOD_LABELS)

"""The subgroup of every store, product, promotion and period."""

from collections.abc import Iterable
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dtrs_model.common.tables import plain_text, streamed, value_of
from dtrs_model.panel.calendar import MONTHS
from dtrs_model.panel.layout import NO_PROMOTION, SERIES, STANDARD_MODES, UNLABELLED
from dtrs_model.panel.modes import compacted
from dtrs_model.panel.tally import to_frame
from dtrs_pipeline.readers.panel.continuity import stores_cut_short
from dtrs_pipeline.readers.sources.descriptions import read_descriptions
from dtrs_pipeline.release import release
from dtrs_pipeline.runner.parts import Part, in_parts, runs_of
from dtrs_pipeline.runner.plots import Plot, axis
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.data.extracts import calendar_of, published_extracts, source_fingerprints
from dtrs_pipeline.stages.data.losses import earlier_set, first_date_of_note, silent_members
from dtrs_pipeline.stages.data.panel import MONTHLY_PANEL, panel_file, panel_months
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


def sums_by_period(
    task: Task, keys: list[str], dates: Iterable[date], priced: bool = False
) -> pl.DataFrame:
    """Return the `units` by period and `keys`, in the months of some `dates`.

    If `priced`, the `lowest` and `highest` price come too, and the sum and count of their logs.
    """
    files = _files(task.workspace, dates)
    rows = value_of(pl.scan_parquet(files, glob=False), pl.len())
    runs = [files[run] for run in runs_of(len(files), rows // len(files) // 4)]
    return pl.concat(in_parts(task, partial(_sums_in, keys, priced), runs))


def _sums_in(keys: list[str], priced: bool, part: Part, files: list[Path]) -> pl.DataFrame:
    """Arrow groups by the codes that the files hold, in a third of the time that text takes."""
    figures = {"units": ("units", "sum")}
    if priced:
        figures |= {"lowest": ("price", "min"), "highest": ("price", "max")}
        figures |= {"logs": ("log", "sum"), "priced": ("log", "count")}
    stored = pq.read_schema(files[0]).names
    present = [name for name in keys if name in stored]

    def read(path: Path) -> pa.Table:
        with pq.ParquetFile(path, read_dictionary=present) as file:
            return file.read([*present, "date", "units", *["price"] * priced], use_threads=False)

    rows = pa.concat_tables(map(read, files)).unify_dictionaries()
    rows = rows.append_column("log", pc.ln(rows["price"])) if priced else rows
    sums = rows.group_by([*present, "date"], use_threads=False).aggregate(list(figures.values()))
    found = to_frame(sums).rename({"_".join(how): name for name, how in figures.items()})
    defaults = dict(zip(keys, (NO_PROMOTION, "all"), strict=False))
    return found.with_columns(
        pl.lit(text).alias(name) for name, text in defaults.items() if name not in present
    )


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


def label_periods(task: Task) -> Summary:
    calendar, panel = calendar_of(task.workspace), whole_panel(task.workspace).group_by("date")
    if calendar == MONTHS:
        content = pl.col("date").replace_strict(panel_months(task.workspace), default=None)
        counts = streamed(panel.agg(rows=pl.len())).with_columns(fingerprint=content)
    else:
        # A month's file changes with each new period, so it cannot tell that from a correction.
        content = pl.struct(pl.exclude("date")).hash().bitwise_xor().cast(pl.String)
        counts = streamed(panel.agg(rows=pl.len(), fingerprint=content))
    periods = counts.sort("date").select(
        "date", calendar.seasons().alias("season"), "rows", "fingerprint"
    )
    periods = periods.cast({pl.selectors.integer(): pl.Int64})
    task.gate(periods)
    periods.write_parquet(task.draft())
    return Summary.of(periods, Plot("Rows in the panel", periods.select(axis(calendar), "rows")))


def panel_periods(workspace: Workspace) -> dict[date, str]:
    """Return the fingerprint of each period of the panel, in order."""
    if workspace.settings().forecast.period == "month":
        return panel_months(workspace)
    return dict(read_published(workspace, PERIOD_LABELS)["date", "fingerprint"].iter_rows())


def with_descriptions(workspace: Workspace, rows: pl.DataFrame) -> pl.DataFrame:
    """Put a `description` after the product, if the sales have any."""
    known = pl.read_parquet(workspace / DESCRIPTIONS, glob=False)
    if known.is_empty():
        return rows
    texts = rows["product"].replace_strict(*known, default=None, return_dtype=pl.String)
    return rows.clone().insert_column(rows.columns.index("product") + 1, texts.alias("description"))


def whole_panel(workspace: Workspace, dates: Iterable[date] = ()) -> pl.LazyFrame:
    """Scan the panel, or only the months that hold some `dates`."""
    return pl.scan_parquet(_files(workspace, dates), glob=False)


def _files(workspace: Workspace, dates: Iterable[date]) -> list[Path]:
    months, wanted = list(panel_months(workspace)), {day.replace(day=1) for day in dates}
    chosen = [month for month in months if month in wanted] or months
    return [workspace / panel_file(month) for month in chosen]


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


def _stage(subject: str) -> Stage:
    name = f"{subject}_labels"
    build = label_periods if subject == "month" else partial(label_members, subject)
    path = f"labels/{subject}.parquet"
    contracts = (name, *[f"silent_{subject}s"] * (subject in SERIES))
    contracts += ("product_prices",) * (subject == "product")
    return Stage(name, (MONTHLY_PANEL,), contracts, path, build, settings=("sales.label_changes",))


MEMBER_LABELS = {mode: _stage(mode) for mode in STANDARD_MODES}
PERIOD_LABELS = _stage("month")
LABELS = (*MEMBER_LABELS.values(), PERIOD_LABELS)

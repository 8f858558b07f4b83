"""The subgroup of every store, product, promotion and month."""

from functools import partial

import polars as pl

from dtrs_model.panel.history import SERIES
from dtrs_model.panel.layout import NO_PROMOTION, STANDARD_MODES, UNLABELLED
from dtrs_pipeline.readers.continuity import stores_cut_short
from dtrs_pipeline.readers.panel import month_key
from dtrs_pipeline.runner.plots import Plot
from dtrs_pipeline.runner.stage import Stage
from dtrs_pipeline.runner.summary import Summary
from dtrs_pipeline.runner.task import Task, read_published
from dtrs_pipeline.stages.extracts import published_extracts, source_fingerprints
from dtrs_pipeline.stages.losses import earlier_set, first_month_of_note, silent_members
from dtrs_pipeline.stages.panel import MONTHLY_PANEL, panel_file, panel_months
from dtrs_pipeline.workspace.folder import Workspace


def label_members(mode: str, task: Task) -> Summary:
    label, panel = STANDARD_MODES[mode], whole_panel(task.workspace)
    present = panel.collect_schema().names()
    defaults = {mode: NO_PROMOTION, label: "all"}
    panel = panel.with_columns(**{n: pl.lit(v) for n, v in defaults.items() if n not in present})
    published = earlier_set(task, source_fingerprints(task.workspace))
    # The months that cannot show who fell silent are lumped together.
    start = first_month_of_note(max(panel_months(task.workspace)), published)
    months = [pl.col("date").clip(lower_bound=start)] * (mode in SERIES)
    groups = panel.group_by(mode, label, *months).agg(pl.sum("units"), last=pl.max("date"))
    sums = groups.collect(engine="streaming")
    seen = sums.group_by(mode, label).agg(date=pl.max("last"))
    # An empty label is no conflict: the member takes the one that it has elsewhere.
    known = pl.col(label).is_not_null()
    pairs = seen.filter(known | ~known.any().over(mode)).sort(mode, "date", label)
    changed = pl.col(mode).is_duplicated()
    members, relabelled = pairs[mode].n_unique(), pl.lit(0.0)
    if (extracts := published_extracts(task.workspace)).latest_label_wins:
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
        sales = sums.group_by(mode, "date").agg(pl.sum("units").round(6))
        cut_short = stores_cut_short(extracts) if mode == "store" else {}
        task.gate(silent_members(mode, sales, published, cut_short), f"silent_{mode}s")
    labels.write_parquet(task.draft())
    return Summary.of(labels, subgroups=labels[label].n_unique())


def label_months(task: Task) -> Summary:
    counts = (
        whole_panel(task.workspace).group_by("date").agg(rows=pl.len()).collect(engine="streaming")
    )
    season = pl.col("date").dt.month().alias("season")
    content = pl.col("date").replace_strict(panel_months(task.workspace), default=None)
    months = counts.sort("date").select("date", season, "rows", fingerprint=content)
    months = months.cast({pl.selectors.integer(): pl.Int64})
    task.gate(months)
    months.write_parquet(task.draft())
    rows = months.select(month=pl.col("date").dt.strftime("%Y-%m"), rows="rows")
    return Summary.of(months, Plot("Rows in the panel", rows))


def whole_panel(workspace: Workspace) -> pl.LazyFrame:
    files = [workspace / panel_file(month) for month in panel_months(workspace)]
    return pl.scan_parquet(files, glob=False)


def sales_in_brief(workspace: Workspace) -> str:
    """Give the figures by which a person can check the panel against its source."""
    months, extracts = list(panel_months(workspace)), published_extracts(workspace)
    stores, products = (len(read_published(workspace, MEMBER_LABELS[mode])) for mode in SERIES)
    units, every = extracts.totals.filter(pl.col("date").is_in(months)), extracts.totals
    used, read = (f"{round(each['units'].sum(), 3):,.15g}" for each in (units, every))
    return (
        f"{used} units, {stores:,} store(s), {products:,} product(s), "
        f"{month_key(months[0])} to {month_key(months[-1])}"
    ) + f" ({read} units with the months left out)" * (used != read)


def _stage(subject: str) -> Stage:
    name = f"{subject}_labels"
    build = label_months if subject == "month" else partial(label_members, subject)
    path = f"labels/{subject}.parquet"
    contracts = (name, *[f"silent_{subject}s"] * (subject in SERIES))
    return Stage(name, (MONTHLY_PANEL,), contracts, path, build, settings=("sales.label_changes",))


MEMBER_LABELS = {mode: _stage(mode) for mode in STANDARD_MODES}
MONTH_LABELS = _stage("month")
LABELS = (*MEMBER_LABELS.values(), MONTH_LABELS)

"""The subgroup of every store, product, promotion and month."""

from functools import partial

import polars as pl

from dtrs_model.panel.layout import NO_PROMOTION, STANDARD_MODES, UNLABELLED
from dtrs_pipeline.stages.extracts import published_extracts
from dtrs_pipeline.stages.panel import MONTHLY_PANEL, panel_file, panel_months
from dtrs_pipeline.stages.plots import Plot
from dtrs_pipeline.stages.stage import Stage
from dtrs_pipeline.stages.summary import Summary
from dtrs_pipeline.stages.task import Task


def label_members(mode: str, task: Task) -> Summary:
    label, panel = STANDARD_MODES[mode], _panel(task)
    present = panel.collect_schema().names()
    defaults = {mode: NO_PROMOTION, label: "all"}
    panel = panel.with_columns(**{n: pl.lit(v) for n, v in defaults.items() if n not in present})
    seen = panel.group_by(mode, label).agg(pl.max("date")).collect(engine="streaming")
    # An empty label is no conflict: the member takes the one that it has elsewhere.
    known = pl.col(label).is_not_null()
    pairs = seen.filter(known | ~known.any().over(mode)).sort(mode, "date", label)
    changed = pl.col(mode).is_duplicated()
    members, relabelled = pairs[mode].n_unique(), pl.lit(0.0)
    if published_extracts(task.workspace).latest_label_wins:
        movers = pairs.filter(changed)[mode].unique()
        relabelled = pl.col(mode).is_in(movers.implode()) * (len(movers) / members)
        pairs = pairs.unique(mode, keep="last", maintain_order=True)
    labels = pairs.select(mode, pl.col(label).fill_null(UNLABELLED))
    blank = pl.col(label) == UNLABELLED
    shares = {"share_relabelled": relabelled, "share_unlabelled": blank * blank.mean()}
    task.gate(labels, labels=pl.len().over(mode), **shares)
    labels.write_parquet(task.draft())
    return Summary.of(labels, subgroups=labels[label].n_unique())


def label_months(task: Task) -> Summary:
    counts = _panel(task).group_by("date").agg(rows=pl.len()).collect(engine="streaming")
    season = pl.col("date").dt.month().alias("season")
    content = pl.col("date").replace_strict(panel_months(task.workspace), default=None)
    months = counts.sort("date").select("date", season, "rows", fingerprint=content)
    months = months.cast({pl.selectors.integer(): pl.Int64})
    task.gate(months)
    months.write_parquet(task.draft())
    rows = months.select(month=pl.col("date").dt.strftime("%Y-%m"), rows="rows")
    return Summary.of(months, Plot("Rows in the panel", rows))


def _panel(task: Task) -> pl.LazyFrame:
    files = [task.workspace / panel_file(month) for month in panel_months(task.workspace)]
    return pl.scan_parquet(files, glob=False)


def _stage(subject: str) -> Stage:
    name = f"{subject}_labels"
    build = label_months if subject == "month" else partial(label_members, subject)
    path = f"labels/{subject}.parquet"
    return Stage(name, (MONTHLY_PANEL,), (name,), path, build, settings=("sales.label_changes",))


MEMBER_LABELS = {mode: _stage(mode) for mode in STANDARD_MODES}
MONTH_LABELS = _stage("month")
LABELS = (*MEMBER_LABELS.values(), MONTH_LABELS)

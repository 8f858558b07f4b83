"""The subgroup of every store, product, promotion and month."""

from functools import partial

import polars as pl

from dtrs_model.panel.layout import NO_PROMOTION, STANDARD_MODES, UNLABELLED
from dtrs_pipeline.stages.ingest import MONTHLY_PANEL, published_extracts
from dtrs_pipeline.stages.stage import Stage, Summary, Task
from dtrs_pipeline.workspace.records import read_record


def label_members(mode: str, task: Task) -> Summary:
    label, panel = STANDARD_MODES[mode], _panel(task)
    present = panel.collect_schema().names()
    defaults = {mode: NO_PROMOTION, label: "all"}
    panel = panel.with_columns(**{n: pl.lit(v) for n, v in defaults.items() if n not in present})
    seen = panel.group_by(mode, label).agg(pl.max("date")).collect(engine="streaming")
    # An empty label is no conflict: the member takes the one that it has elsewhere.
    known = pl.col(label).is_not_null()
    pairs = seen.filter(known | ~known.any().over(mode)).sort(mode, "date", label)
    if published_extracts(task.workspace).latest_label_wins:
        if changed := pairs.filter(pl.col(mode).is_duplicated())[mode].n_unique():
            task.notice(f"{changed:,} {mode}(s) changed {label}. The latest is used throughout.")
        pairs = pairs.unique(mode, keep="last", maintain_order=True)
    labels = pairs.select(mode, pl.col(label).fill_null(UNLABELLED))
    task.gate(labels, labels=pl.len().over(mode))
    labels.write_parquet(task.draft())
    return Summary.of(labels, subgroups=labels[label].n_unique())


def label_months(task: Task) -> Summary:
    counts = _panel(task).group_by("date").agg(rows=pl.len()).collect(engine="streaming")
    season = pl.col("date").dt.month().alias("season")
    months = (
        counts.sort("date").select("date", season, "rows").cast({pl.selectors.integer(): pl.Int64})
    )
    task.gate(months)
    months.write_parquet(task.draft())
    return Summary.of(months)


def _panel(task: Task) -> pl.LazyFrame:
    names = sorted(read_record(task.workspace, MONTHLY_PANEL.name).files)
    return pl.scan_parquet([task.workspace / name for name in names], glob=False)


def _stage(subject: str) -> Stage:
    name = f"{subject}_labels"
    build = label_months if subject == "month" else partial(label_members, subject)
    return Stage(name, (MONTHLY_PANEL.name,), name, f"labels/{subject}.parquet", build)


MEMBER_LABELS = {mode: _stage(mode) for mode in STANDARD_MODES}
MONTH_LABELS = _stage("month")
LABELS = (*MEMBER_LABELS.values(), MONTH_LABELS)

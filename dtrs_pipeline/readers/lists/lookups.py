"""Labels from lookup tables."""

import polars as pl

from dtrs_model import InputError
from dtrs_model.panel.modes import refuse_second_labels
from dtrs_pipeline.readers.roles.wanted import Wanted
from dtrs_pipeline.readers.tables.table import Table, read_table
from dtrs_pipeline.settings import Settings


def read_lookups(settings: Settings, notes: list[str] | None = None) -> list[pl.DataFrame]:
    """Return each lookup as distinct rows of an id and its label."""
    lookups = []
    for mode, path in settings.lookups.items():
        label = str(settings.modes[mode])
        if (
            settings.attributes
            and label not in Table(path, Wanted(settings, [mode], [label])).headers()
        ):
            # It has only attributes.
            continue
        pairs = (
            read_table(path, settings, [mode, label], notes).drop_nulls().unique().sort(mode, label)
        )
        try:
            refuse_second_labels(pairs, mode, label)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        lookups.append(pairs)
    return lookups


def with_lookups(rows: pl.DataFrame, lookups: list[pl.DataFrame]) -> pl.DataFrame:
    """Label `rows`. A lookup overrides their own labels, for the ids that it lists."""
    for pairs in lookups:
        mode, label = pairs.columns
        if mode in rows.columns:
            own = pl.col(label) if label in rows.columns else pl.lit(None, pl.String)
            labels = pl.col(mode).replace_strict(pairs[mode], pairs[label], default=own)
            rows = rows.with_columns(labels.alias(label))
    return rows

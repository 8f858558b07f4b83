"""Where a command's table goes: to a file, down a pipe as CSV, or in short to the terminal."""

import sys
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from dtrs_model import InputError
from dtrs_model.common.files import replacing
from dtrs_pipeline.cli.display import cell_text, messages, results, show_table, with_dates_as_text
from dtrs_pipeline.stages.exports import FORMATS, without_formulas, write_table

SHOWN_ROWS = 30


def check_output(output: Path | None, inputs: list[Path], formats: Sequence[str] = FORMATS) -> None:
    if output is None:
        return
    if output.suffix.lower().lstrip(".") not in formats:
        raise InputError(f"--output is {output}; end it in .{', .'.join(formats)}.")
    if output.resolve() in map(Path.resolve, inputs):
        raise InputError(f"--output would overwrite {output}, which dtrs reads. Give another name.")


def hand_over(table: pl.DataFrame, output: Path | None) -> None:
    if output is not None:
        with replacing(output) as draft:
            write_table(table.lazy(), draft, output.suffix.lower().lstrip("."), "table")
        messages.print(f"Wrote {len(table):,} rows to {output}")
    elif not results.is_terminal:
        sys.stdout.buffer.write(without_formulas(table.lazy()).collect().write_csv().encode())
    elif len(table):
        _show_briefly(table.head(SHOWN_ROWS))
        if len(table) > SHOWN_ROWS:
            messages.print(
                f"These are {SHOWN_ROWS} of {len(table):,} rows. For all, give --output FILE."
            )


def _show_briefly(rows: pl.DataFrame) -> None:
    """So that a row fits on a line, narrower intervals give way, and what all share stands once."""
    rows = with_dates_as_text(rows).drop(rows.select("^(lower|upper)_.*$").columns[:-2])
    keys = rows.select(pl.col(pl.String, pl.Boolean))
    if shared := [column.name for column in keys if column.n_unique() == 1]:
        results.print(", ".join(f"{name} {cell_text(rows[name][0])}" for name in shared))
    show_table(rows.drop(shared), results)

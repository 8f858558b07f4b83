"""Lines that cannot be read: their number and text, the fault, and its fix."""

from pathlib import Path

import polars as pl

from dtrs_model import InputError

NO_REJECTS = pl.DataFrame(
    schema={"line": pl.Int64, "text": pl.String, "fault": pl.String, "fix": pl.String}
)
CUT_OFF = "are cut off by the end of the file"
# A file with more than this is not worth reading to its end.
MOST_REJECTS = 100_000


def rejected(lines: pl.DataFrame, fault: str, fix: str) -> pl.DataFrame:
    """Give a `fault` to the `line` and `text` of some lines. It follows the word "lines"."""
    return lines.cast({"line": pl.Int64}).with_columns(fault=pl.lit(fault), fix=pl.lit(fix))


def refuse(path: Path, rejects: pl.DataFrame, advice: str = "") -> None:
    """Raise if there are `rejects`, showing the first few with each fault."""
    paragraphs, about = [], "at least " * (len(rejects) > MOST_REJECTS)
    for (fault, fix), lines in rejects.group_by("fault", "fix", maintain_order=True):
        shown = (f"  line={line}, {text}" for line, text, *_ in lines.head(3).iter_rows())
        paragraphs += [f"{path}: {about}{len(lines):,} line(s) {fault}:", *shown, str(fix)]
    if paragraphs:
        raise InputError("\n".join([*paragraphs, advice]).strip())

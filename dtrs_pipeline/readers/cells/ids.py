"""Ids and labels, which stay text."""

import polars as pl

# What a spreadsheet makes of a long number. Its last digits are gone.
SCIENTIFIC = r"^\d(?:[.,]\d+)?[eE]\+\d+$"
# A float holds no more digits than fifteen.
TOO_LONG_FOR_A_NUMBER = r"^\d{16,}$"
CONTROL = r"[\x00-\x08\x0b\x0c\x0e-\x1f]"
LINE_BREAK = r"\n"
# What stands for a workbook's cell whose formula failed.
FAILED_CELL = "#ERROR!"
_PADDING = r"[\s\u200b\ufeff]+"


def cleaned(texts: pl.Series) -> pl.Series:
    """Trim, and undo the guards that keep spreadsheets from reading an id as something else."""
    texts = texts.str.replace_all(rf"^{_PADDING}|{_PADDING}$", "")
    texts = texts.str.replace(r'^="(.*)"$', "${1}").str.replace(r"^'([=+@-])", "${1}")
    return texts.str.normalize("NFC").replace(["", FAILED_CELL], None)

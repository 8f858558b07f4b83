"""A mode's attributes as the columns of a regression.

A number is standardised, as a logarithm if it is always positive. A text is a bag of *tokens*: its
whole value, and each of its words. So one rule serves a brand and a description. Each text's tokens
are scaled to a length of 1, so that a long text weighs no more than a label.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from propcache import cached_property
from scipy import sparse

from dtrs_model.common.arrays import Floats, Ints
from dtrs_model.common.errors import InputError
from dtrs_model.common.warn import warn
from dtrs_model.panel.attributes import cell_text
from dtrs_model.panel.history import Described
from dtrs_model.storage.schema import stored

# Only the commonest tokens are kept, since the time of a fit grows with the cube of their number.
MOST_TOKENS = 1_600
# A token of one member cannot tell anything of another.
LEAST_MEMBERS = 2
# An attribute is a number if over this share of its values are. The rest are then slips of the pen,
# which must not turn every floor area into a label of its own.
MOSTLY_NUMBERS = 2 / 3
# A number counts as at most this many standard deviations from the mean.
FURTHEST = 4.0
# Chinese and Japanese have no spaces, so each of their characters is a word.
_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}]"
_WORD = rf"{_UNSPACED}|\d+(?:[.,]\d+)?|[\p{{Alphabetic}}--{_UNSPACED}]+"


@stored("attributes", "mode", "members", "values", "scales", "tokens")
@dataclass(frozen=True)
class Attributes:
    """What is known of the stores, or of the products.

    Attributes:
        members: Those that are described. They need not have sold.
        values: For each attribute, the members' values as text.
        scales: For each number: whether its logarithm is taken, its mean and its deviation.
        tokens: For each text, the tokens that have a column.
    """

    mode: str
    members: tuple[str, ...]
    values: dict[str, tuple[str | None, ...]]
    scales: dict[str, tuple[bool, float, float]]
    tokens: dict[str, tuple[str, ...]]

    @classmethod
    def learn(cls, table: pl.DataFrame) -> "Attributes":
        """Take the scales and tokens from a table of ids and texts."""
        mode, *names = table.columns
        scales = {}
        tokens = {}
        for name in names:
            texts = table[name].drop_nulls()
            is_number = texts.cast(pl.Float64, strict=False).is_finite().fill_null(False)
            # A code such as 007 is a label.
            is_code = texts.str.contains(r"^0\d").any()
            if is_number.sum() > MOSTLY_NUMBERS * len(texts) and not is_code:
                if len(unreadable := texts.filter(~is_number)):
                    warn(
                        f"{_not_numbers(unreadable, mode)}, which is taken as empty. If all its "
                        "values are labels, put a letter before each."
                    )
                    table = table.with_columns(pl.col(name).replace(unreadable.unique(), None))
                numbers = texts.filter(is_number).cast(pl.Float64)
                is_positive = bool((numbers > 0).all())
                values = (numbers.log() if is_positive else numbers).to_numpy()
                scales[name] = (is_positive, float(values.mean()), float(values.std()) or 1.0)
            else:
                counts = (
                    _tokens(texts)["token"].value_counts().filter(pl.col("count") >= LEAST_MEMBERS)
                )
                counts = counts.sort("count", "token", descending=[True, False])
                tokens[name] = tuple(counts["token"].head(MOST_TOKENS))
        values_by_name = {name: tuple(table[name]) for name in names}
        return cls(mode, tuple(table[mode]), values_by_name, scales, tokens)

    @cached_property
    def _table(self) -> pl.DataFrame:
        columns = {self.mode: self.members} | self.values
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def values_of(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return each row's attributes: its own, or where it has none its member's."""
        ids = rows.select(pl.col(self.mode).cast(pl.String))
        table = ids.join(self._table, self.mode, "left", maintain_order="left")
        given = rows.select(cell_text(n, rows.schema[n]) for n in self.values if n in rows.columns)
        return table.with_columns(column.fill_null(table[column.name]) for column in given)

    def describe(self, rows: pl.DataFrame) -> Described:
        """Return the features of `rows`, which have the ids and may have attributes."""
        values = self.values_of(rows)
        distinct = values.unique(maintain_order=True)
        numbered = distinct.with_row_index("row_")
        row: Ints = values.join(
            numbered, values.columns, "left", nulls_equal=True, maintain_order="left"
        )["row_"].to_numpy()
        blocks = [sparse.csr_array(self._scaled(distinct[name])[:, None]) for name in self.scales]
        blocks += [self._bag(distinct[name]) for name in self.tokens]
        return Described(sparse.hstack(blocks, format="csr"), row.astype(np.int32))

    def _scaled(self, texts: pl.Series) -> Floats:
        """An empty cell is the mean."""
        is_logged, mean, deviation = self.scales[texts.name]
        numbers = texts.cast(pl.Float64, strict=False)
        if len(unreadable := texts.filter(numbers.is_null() & texts.is_not_null())):
            raise InputError(
                f"{_not_numbers(unreadable, self.mode)}. Give numbers, or leave those cells empty."
            )
        values = (numbers.clip(1e-30).log() if is_logged else numbers).to_numpy()
        return np.nan_to_num(np.clip((values - mean) / deviation, -FURTHEST, FURTHEST))

    def _bag(self, texts: pl.Series) -> sparse.csr_array:
        vocabulary = self.tokens[texts.name]
        tokens = _tokens(texts).with_columns(
            pl.col("token").cast(pl.Enum(vocabulary), strict=False)
        )
        tokens = tokens.drop_nulls()
        row = tokens["row"].to_numpy().astype(np.int64)
        column = tokens["token"].to_physical().to_numpy().astype(np.int64)
        size = 1 / np.sqrt(np.bincount(row, minlength=len(texts))[row])
        return sparse.csr_array((size, (row, column)), (len(texts), len(vocabulary)))


def _not_numbers(texts: pl.Series, mode: str) -> str:
    return (
        f"The attribute {texts.name} is a number, but {len(texts):,} {mode}(s) have text such as "
        f"{texts[0]!r}"
    )


def _tokens(texts: pl.Series) -> pl.DataFrame:
    """Return each text's `row` with each of its distinct tokens. Case does not count."""
    text = pl.col("text").str.to_lowercase()
    table = texts.to_frame("text").with_row_index("row")
    tokens = table.select("row", token=pl.concat_list(text, text.str.extract_all(_WORD)))
    return tokens.explode("token").drop_nulls().unique(maintain_order=True)

"""Empty cells that continue the row above, as in an order's lines or an outline."""

import polars as pl

from dtrs_pipeline.readers.roles.wanted import FillDown


class Continuation:
    """Fills a table's empty cells from the row above, block by block."""

    def __init__(self, rule: FillDown) -> None:
        self.rule, self.last = rule, pl.DataFrame()
        self.notes: list[str] = []

    def filled(self, rows: pl.DataFrame) -> pl.DataFrame:
        names, order = [str(place) for place in self.rule.places], self.rule.order
        if not names or rows.is_empty():
            return rows
        own = rows.select(*names, *([] if order is None else [str(order)]))
        own = own.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))
        joined = pl.concat([self.last, own], how="diagonal_relaxed")
        if order is None:
            # In an outline, a row that starts a new store does not continue the last product.
            starts = [
                pl.any_horizontal(pl.col(names[: n + 1]).is_not_null()) for n in range(len(names))
            ]
        else:
            number = pl.col(str(order))
            new = number.ne_missing(number.forward_fill().shift()).fill_null(True)
            starts = [
                new & number.is_not_null()
                if self.rule.blank_order_continues
                else new | number.is_null()
            ] * len(names)
        if any(own[name].null_count() for name in names):
            pairs = zip(names, starts, strict=True)
            joined = joined.with_columns(
                pl.col(n).forward_fill().over(start.cum_sum()) for n, start in pairs
            )
        self.last = joined.with_columns(pl.exclude(names).forward_fill())[-1]
        filled = joined.tail(len(rows)).select(names)
        if any(filled[name].null_count() < own[name].null_count() for name in names):
            self.notes[:] = ["Empty cells that continue the row above take its values."]
        return rows.with_columns(filled)

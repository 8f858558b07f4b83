"""The sales panel: a row for each offer and period. Start with `sales.py`, which reads one.

An *item*, or *series*, is a product in a store. An *offer* is an item under one promotion. A *mode*
is a column of ids, as in a tensor. A *line* is a row of a user's table, before any are summed.

Columns and time:

- `layout.py`: the standard columns, and which of them a table has.
- `calendar.py`: months, weeks and days. `splits.py` holds out the last of them.
- `frequency.py`: how often a table reports.
- `attributes.py`: the columns that are fixed for a store or a product.

From a user's lines to rows:

- `nixtla.py`, `money.py`, `spelling.py` and `midnights.py` put names, prices, ids and timestamps in
  order, and `strays.py` finds mistyped last dates. `plans.py` does the like for plans.
- `tally.py` sums lines by period, and `aggregation.py` gives the sums their exposure.
- `absent.py` adds zeros where a missing row means no sale.

From rows to arrays:

- `modes.py` codes ids as integers, and `history.py` holds rows of such codes.
- `grouping.py` groups rows by their codes.
- `blocks.py` cuts a large panel into sets of products.
"""

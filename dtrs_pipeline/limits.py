"""Limits far above real use, so that a wrong file is refused at once and not by a full memory."""

LINE_BYTES = 1_000_000
COLUMNS = 5_000
# The header must be among this many first lines.
TITLE_LINES = 100
WORKBOOK_BYTES, WORKBOOK_CELLS = 500_000_000, 30_000_000
FIRST_YEAR, LAST_YEAR, SPAN_YEARS = 1900, 2099, 60
PLAN_LINES, FORECAST_ROWS, XLSX_ROWS = 20_000_000, 500_000_000, 4_000_000
LEVELS, QUANTILES = 20, 99

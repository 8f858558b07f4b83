name: raw_extracts
meta:
  description: The ledger of the source files. Each is parsed once, and kept under its fingerprint.
  columns:
    source: {type: text, description: "The file, relative to the data folder.", sources: [the file's name]}
    date: {type: date, description: "The date of the lines; for IRI, the week's Sunday.", sources: [the file's date or WEEK]}
    promotion: {type: text, description: The promotion of the lines., sources: ["the file's promotion, or F, D and PR"]}
    lines: {type: integer, description: The lines read., sources: [the file's lines]}
    units: {type: number, description: The units on those lines., sources: [the file's units]}
    transactions: {type: boolean, optional: true, description: "Whether the file's other columns show its lines to be single sales.", sources: [the file's columns]}
    unpriced: {type: integer, optional: true, description: "The lines with a price of zero or less, which counts as none.", sources: [the file's price or revenue]}
    part: {type: text, description: The file under raw/ that holds their sums by month or day., sources: [the file's content]}
    digest: {type: text, description: The digest of that file., sources: [the file's content]}
  audits:
    files_with_these_lines: How many source files have the very same lines on this date.
    share_unpriced: The share of the file's lines on this date that are unpriced.
    best_month: The most units that any month has.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: best_month, min_value: 0}
    meta: {rule: Some month has more sales than returns, fix: "If sales are negative, as in a stock ledger, change their sign."}
  - type: expect_column_values_to_be_between
    kwargs: {column: files_with_these_lines, max_value: 1}
    meta: {rule: No two files repeat the lines of a date, fix: "Remove the overlap, or its sales count double."}
  - type: expect_column_values_to_be_between
    kwargs: {column: units, min_value: -1.0e+15, max_value: 1.0e+15}
    meta: {rule: Units are of a believable size, fix: Check that the column holds units and not ids.}
  - type: expect_column_values_to_be_between
    kwargs: {column: date, min_value: 1900-01-01 00:00:00, max_value: 2099-12-31 00:00:00}
    meta: {rule: Dates lie between 1900 and 2099, fix: Correct the year.}
  - type: expect_column_values_to_be_between
    kwargs: {column: share_unpriced, max_value: {$PARAMETER: bad_price}}
    meta: {rule: Prices are above zero, warning: "Some prices in {source} are zero or less, dated {date}.", gate: bad_price, fix: "Correct them. Meanwhile those lines count as having no price."}

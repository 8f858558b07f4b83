name: periods
meta:
  description: The dates that have sales, and the gap before each.
  columns:
    source: {type: text, description: 'A file, or "all files".'}
    previous: {type: date, nullable: true, description: The date with sales before this one.}
    date: {type: date, description: The date.}
    missing: {type: integer, description: "The weeks between them or, in monthly sales, the months."}
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: missing, max_value: {$PARAMETER: missing_period}}
    meta: {rule: No week or month is missing, warning: "Sales are missing between {previous} and {date}.", gate: missing_period, fix: Add the sales between these dates.}

name: month_labels
meta:
  description: The months of the panel, each with its time subgroup, the month of the year.
  columns:
    date: {type: date, description: The first of the month., sources: [monthly_panel.date]}
    season: {type: integer, description: The month of the year., sources: [monthly_panel.date]}
    rows: {type: integer, description: The month's rows in the panel., sources: [monthly_panel.date]}
    fingerprint: {type: text, description: The digest of the month's file., sources: [the month's file]}
expectations:
  - type: expect_column_values_to_be_unique
    kwargs: {column: date}
    meta: {rule: Each month has one season}
  - type: expect_column_values_to_be_between
    kwargs: {column: season, min_value: 1, max_value: 12}
    meta: {rule: Seasons run from 1 to 12}

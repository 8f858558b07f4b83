name: month_labels
meta:
  description: The periods of the panel, each with its time subgroup.
  columns:
    date: {type: date, description: The period's date., sources: [monthly_panel.date]}
    season: {type: integer, description: "The month of the year or, for days, the day of the week.", sources: [monthly_panel.date]}
    rows: {type: integer, description: The period's rows in the panel., sources: [monthly_panel.date]}
    fingerprint: {type: text, description: A digest of the period's rows., sources: [the panel's files]}
expectations:
  - type: expect_column_values_to_be_unique
    kwargs: {column: date}
    meta: {rule: Each period has one season}
  - type: expect_column_values_to_be_between
    kwargs: {column: season, min_value: 1, max_value: 12}
    meta: {rule: Seasons run from 1 to 12}

name: forecast_accuracy
meta:
  description: >-
    Each published set of forecasts, scored against every period of sales that has followed it. A
    `coverage_<level>` column gives the share of rows inside each of its intervals.
  may_be_empty: true
  columns:
    set: {type: integer, description: The number of the published set., sources: [its manifest]}
    origin: {type: date, description: The last period that its model saw., sources: [its manifest]}
    date: {type: date, description: The period that is scored., sources: [month_labels.date]}
    period: {type: text, description: "month, week or day: what the set forecast.", sources: [its manifest]}
    ahead: {type: integer, description: The periods between them., sources: [its manifest, month_labels.date]}
    rows: {type: integer, description: The rows that were forecast and happened., sources: [its forecasts, month_labels.rows]}
    wape: {type: number, nullable: true, description: Their absolute error as a share of units., sources: [its forecasts, monthly_panel.units]}
    bias: {type: number, nullable: true, description: "Forecast less actual, as a share of units.", sources: [its forecasts, monthly_panel.units]}
    expected_units: {type: number, description: The sum of forecast times weight over all its rows., sources: [its forecasts]}
    actual_units: {type: number, description: All units sold in the period., sources: [monthly_panel.units]}
    actuals: {type: text, description: A fingerprint of the period's sales., sources: [month_labels.fingerprint]}
  audits:
    scores_of_this_period: How many rows score this set in this period.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: scores_of_this_period, max_value: 1}
    meta: {rule: No forecast is scored twice}
  - type: expect_column_values_to_be_between
    kwargs: {column: ahead, min_value: 1}
    meta: {rule: No model is scored on periods that it saw}
  - type: expect_column_values_to_be_between
    kwargs: {column: wape, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Errors are finite}

name: test_evaluation
meta:
  description: >-
    Errors on the test split, of a model refitted on train and validation, beside two simple
    baselines. A coverage_<level> column gives the share of rows inside each of its intervals.
  columns:
    grouping: {type: text, description: "all, month, category, or history (cold or warm)."}
    key: {type: text, description: The group within the grouping.}
    method: {type: text, description: "model, mean_12 or seasonal_naive."}
    rows: {type: integer, description: The rows scored.}
    rmse: {type: number, description: Root mean squared error.}
    mae: {type: number, description: Mean absolute error.}
    wape: {type: number, nullable: true, description: Absolute error as a share of units.}
    bias: {type: number, nullable: true, description: "Forecast less actual, as a share of units."}
  audits:
    rows_not_scored: Rows of the test split without a finite forecast.
    model_mae_above_this: For a baseline over all rows, the model's MAE less its own.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: rmse, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Test errors are finite}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: rows_not_scored, value_set: [0]}
    meta: {rule: Every test row is scored}
  - type: expect_column_values_to_be_between
    kwargs: {column: model_mae_above_this, max_value: 1.0e-6}
    severity: warning
    meta:
      rule: The model beats the 12-month mean and seasonal naive
      fix: The forecasts are published all the same. See evaluation/ for where the model loses.

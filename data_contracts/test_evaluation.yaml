name: test_evaluation
meta:
  description: >-
    Errors on the test split, of a model refitted on train and validation, beside two simple
    baselines. A `coverage_<level>` column gives the share of rows inside each of its intervals.
  columns:
    grouping: {type: text, description: "all, the period (month, week or day), category, or history (cold or warm).", sources: [a fixed list]}
    key: {type: text, description: The group within the grouping., sources: [test_split.date, product_labels.category]}
    method: {type: text, description: "model, mean_12, seasonal_naive, or one of evaluation.competitors.", sources: [a fixed list]}
    rows: {type: integer, description: The rows scored., sources: [test_split.rows]}
    rmse: {type: number, description: Root mean squared error., sources: [monthly_panel.units, test_split.date, tuning_results.chosen]}
    mae: {type: number, description: Mean absolute error., sources: [monthly_panel.units, test_split.date, tuning_results.chosen]}
    wape: {type: number, nullable: true, description: Absolute error as a share of units., sources: [monthly_panel.units, test_split.date, tuning_results.chosen]}
    bias: {type: number, nullable: true, description: "Forecast less actual, as a share of units.", sources: [monthly_panel.units, test_split.date, tuning_results.chosen]}
  audits:
    rows_not_scored: Rows of the test split without a finite forecast.
    model_mae_above_this: For a baseline over all rows, the model's MAE less its own.
    wape_over_published: The model's overall WAPE as a multiple of the published model's.
    wape_over_other_model: The same, where that had another preset, horizon or range of periods.
    published_test: The published model's test periods, if both they and its settings were others.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: published_test, value_set: [""]}
    severity: warning
    meta:
      rule: New settings are tested on the same periods as the published ones
      warning: "The new settings were tested on other periods than the published ones."
      fix: >-
        So the two errors do not compare. To compare settings, run the earlier ones with --retune, or
        with retraining.retune_every = 0, and then the new ones.
  - type: expect_column_values_to_be_between
    kwargs: {column: wape_over_published, max_value: {$PARAMETER: worse_model}}
    meta:
      rule: The model is not much worse than the published one
      warning: "The model did much worse in its test than the published one."
      gate: worse_model
      fix: Look for faults in the periods that are new or have changed.
  - type: expect_column_values_to_be_between
    kwargs: {column: wape_over_other_model, max_value: {$PARAMETER: worse_model}}
    severity: warning
    meta:
      rule: The new settings do not do much worse than the published ones
      warning: "The new settings did much worse in their test than the published ones."
      fix: The forecasts are published all the same. The earlier ones are under history/.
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
      warning: "A simple rule did as well as the model in its test, or better."
      fix: The forecasts are published all the same. See evaluation/ for where the model loses.

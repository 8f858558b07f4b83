name: tuning_results
meta:
  description: >-
    The submodels of the auto model and their blend, with errors on forecasts from rolling origins
    within train and validation. With the paper preset, the ranks, penalties and correlations tried.
  columns:
    path: {type: text, description: "The submodel: factors, products, plain, or their blend.", sources: [the model's parts]}
    share: {type: number, description: The submodel's share of the forecast., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    rmse: {type: number, description: Root mean squared error., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    mae: {type: number, description: Mean absolute error., sources: [monthly_panel.units, train_split.date, validation_split.date]}
    chosen: {type: boolean, description: Whether the model forecasts this way., sources: [the model's parts]}
  audits:
    sum_of_shares: The sum of the submodels' shares.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: rmse, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Validation errors are finite}
  - type: expect_column_values_to_be_between
    kwargs: {column: share, min_value: 0}
    meta: {rule: No share is negative}
  - type: expect_column_values_to_be_between
    kwargs: {column: sum_of_shares, min_value: 0.999999, max_value: 1.000001}
    meta: {rule: The shares add up to 1}

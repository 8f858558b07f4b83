name: tuned_model
meta:
  description: The model refitted on all periods with the tuned settings, summarised by parameter.
  columns:
    parameter: {type: text, description: The parameter's place in the model file., sources: [the model's parts]}
    values: {type: integer, description: How many numbers it holds., sources: [monthly_panel.units, monthly_panel.exposure, store_labels.market, product_labels.category, promotion_labels.promotion_group, tuning_results.chosen]}
    not_finite: {type: integer, description: How many of them are NaN or infinite., sources: [tuned_model.values]}
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: not_finite, value_set: [0]}
    meta: {rule: The model is finite}

name: intervals
meta:
  description: Prediction intervals for every forecast, a row per level.
  columns:
    store: {type: text, description: The store's id., sources: [forecasts.store]}
    product: {type: text, description: The product's id., sources: [forecasts.product]}
    promotion: {type: text, description: 'The promotion; "none" when the sales have none.', sources: [forecasts.promotion]}
    date: {type: date, description: The period's date., sources: [forecasts.date]}
    level: {type: number, description: The interval's level in percent., sources: [the levels]}
    lower: {type: number, description: The lower bound of units sold., sources: [forecasts.forecast, tuned_model.values]}
    upper: {type: number, description: The upper bound of units sold., sources: [forecasts.forecast, tuned_model.values]}
  audits:
    width: Upper less lower.
    holds_narrower: Whether the interval contains that of the next lower level.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: width, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Bounds are finite and ordered}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_narrower, value_set: [true]}
    meta: {rule: Intervals are nested}
  - type: expect_column_values_to_be_between
    kwargs: {column: level, min_value: 1, max_value: 100, strict_max: true}
    meta: {rule: Levels are percentages}

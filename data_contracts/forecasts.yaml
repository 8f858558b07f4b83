name: forecasts
meta:
  description: >-
    A forecast for each planned row or, without a plan, each recently active offer. Columns such
    as `q90` give the quantiles in forecast.quantiles.
  columns:
    store: {type: text, description: The store's id., sources: [the plan, monthly_panel.store]}
    product: {type: text, description: The product's id., sources: [the plan, monthly_panel.product]}
    promotion: {type: text, description: 'The promotion; "none" when the sales have none.', sources: [the plan, monthly_panel.promotion]}
    date: {type: date, description: The period's date., sources: [the plan, monthly_panel.date]}
    forecast: {type: number, nullable: true, description: "The mean of units sold, given that the row happens.", sources: [tuned_model.values]}
    weight: {type: number, description: "The chance that the row happens; when planned, 1 or the plan's own.", sources: [tuned_model.values]}
    cold_start: {type: boolean, description: "Whether the store, product or promotion has no history; with auto, also their pairing.", sources: [tuned_model.values]}
    unusual_price: {type: boolean, optional: true, description: "With planned prices: this one lies far outside those that the product has had.", sources: [the plan, tuned_model.values]}
    failed_test: {type: boolean, optional: true, description: "If a kind of forecast failed its test: this row is of that kind.", sources: [tuned_model.values]}
  audits:
    rows_with_this_key: How many rows share this row's ids and period.
    quantiles_in_order: Whether no quantile lies above a higher one.
expectations:
  - type: expect_column_values_to_not_be_null
    kwargs: {column: forecast}
    meta: {rule: Every requested row has a forecast}
  - type: expect_column_values_to_be_between
    kwargs: {column: forecast, min_value: -1.0e+100, max_value: 1.0e+100}
    meta: {rule: Forecasts are finite}
  - type: expect_column_values_to_be_between
    kwargs: {column: weight, min_value: 0, max_value: 1}
    meta: {rule: Weights are chances}
  - type: expect_column_values_to_be_between
    kwargs: {column: rows_with_this_key, max_value: 1}
    meta: {rule: No row is forecast twice}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: quantiles_in_order, value_set: [true]}
    meta: {rule: Quantiles do not cross}

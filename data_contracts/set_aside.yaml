name: set_aside
meta:
  description: Runs of periods that the model did not take as demand, the largest difference first.
  may_be_empty: true
  columns:
    store: {type: text, description: The store's id., sources: [monthly_panel.store]}
    product: {type: text, description: The product's id., sources: [monthly_panel.product]}
    first: {type: date, description: The run's first period., sources: [monthly_panel.date]}
    last: {type: date, description: Its last., sources: [monthly_panel.date]}
    reason: {type: text, description: "out of stock, likely out of stock, store closed, before launch, no sales since, spike, returns, or ignored.", sources: [tuned_model.values]}
    units: {type: number, description: The units that were sold., sources: [monthly_panel.units]}
    demand: {type: number, description: The model's estimate of the usual demand in those periods., sources: [tuned_model.values]}
    lost_sales: {type: number, description: How far the units fell short of that., sources: [tuned_model.values]}
  audits:
    in_order: Whether the run ends no earlier than it starts.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: demand, min_value: 0, max_value: 1.0e+100}
    meta: {rule: Estimates of demand are finite}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: in_order, value_set: [true]}
    meta: {rule: Each run ends after it starts}

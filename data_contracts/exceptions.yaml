name: exceptions
meta:
  description: The items that need a planner's look, with the most units at stake first.
  may_be_empty: true
  columns:
    store: {type: text, description: The store's id., sources: [demand.store]}
    product: {type: text, description: The product's id., sources: [demand.product]}
    reason: {type: text, description: Why it is listed., sources: [demand.forecast, demand_accuracy.units, set_aside.reason]}
    units: {type: number, description: The units at stake., sources: [demand.forecast, demand_accuracy.units, set_aside.demand]}
    detail: {type: text, description: The figures in words., sources: [demand.forecast, demand_accuracy.units, set_aside.units]}
  audits:
    in_order: Whether no more is at stake than in the row before.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: in_order, value_set: [true]}
    meta: {rule: The largest come first}

name: overview
meta:
  description: >-
    The figures of the terminal, the report and the workbook. Each group has its budget over the
    horizon, and each item its demand. `lower_<level>` and `upper_<level>` give a group's intervals.
    The base period is the same periods a year before, or else the last ones of a shorter history.
  columns:
    grouping: {type: text, description: "all, market, store, category, product, market and category, store and category, or item.", sources: [a fixed list]}
    market: {type: text, nullable: true, description: "The market, if there are several.", sources: [store_labels.market]}
    store: {type: text, nullable: true, description: The store's id., sources: [demand.store]}
    category: {type: text, nullable: true, description: "The category, if there are several.", sources: [product_labels.category]}
    product: {type: text, nullable: true, description: "The product's id, or (not yet known) for launches.", sources: [demand.product]}
    forecast: {type: number, description: "The units over the horizon: demand and launches.", sources: [demand.forecast, tuned_model.values]}
    launches: {type: number, description: What products that are not known yet add., sources: [tuned_model.values]}
    revenue: {type: number, optional: true, description: What the forecast earns., sources: [demand.revenue, tuned_model.values]}
    margin: {type: number, optional: true, description: That less what it costs., sources: [demand.margin, tuned_model.values]}
    base_units: {type: number, description: All that sold in the base period., sources: [product_labels.product]}
    compared_forecast: {type: number, description: "The forecast of as many periods, which is all of it unless the horizon is longer.", sources: [demand.forecast, tuned_model.values]}
    growth: {type: number, nullable: true, description: "That over the base units, less 1.", sources: [demand.forecast, tuned_model.values]}
    planned: {type: integer, description: How many periods of its items the plan names., sources: [demand.date]}
    plan_effect: {type: number, description: The units that the plan adds., sources: [demand.model_forecast, demand.usual_forecast]}
    plan_effect_elsewhere: {type: number, description: "The part of those in items and periods that it does not name, such as rivals.", sources: [demand.model_forecast, demand.usual_forecast]}
    adjustments: {type: number, description: The units that adjustments add to demand., sources: [demand.forecast, demand.model_forecast]}
  audits:
    gap_to_total: The sum of the row's grouping against the overall total, as a share.
    holds_forecast: Whether the intervals are finite, nested, and hold the forecast.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: gap_to_total, min_value: -1.0e-4, max_value: 1.0e-4}
    meta: {rule: Each grouping of the overview adds up to its total}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_forecast, value_set: [true]}
    meta: {rule: Intervals are nested around the overview's forecast}

name: demand
meta:
  description: >-
    Units expected for each store, product and period, over all promotions. A plan changes the rows
    that it names, and the rest go on as usual. `lower_<level>` and `upper_<level>` give intervals.
  columns:
    store: {type: text, description: The store's id., sources: [forecasts.store, adjustments.store]}
    product: {type: text, description: The product's id., sources: [forecasts.product, adjustments.product]}
    date: {type: date, description: The period's date., sources: [forecasts.date]}
    forecast: {type: number, description: "The mean, after adjustments.", sources: [forecasts.forecast, forecasts.weight, adjustments.value]}
    model_forecast: {type: number, description: The mean before them., sources: [forecasts.forecast, forecasts.weight]}
    usual_forecast: {type: number, description: "The mean before them, and without the plan.", sources: [tuned_model.values]}
    median: {type: number, description: Sales are as likely to be below this as above., sources: [tuned_model.values]}
    std: {type: number, description: The standard deviation., sources: [tuned_model.values]}
    revenue: {type: number, optional: true, nullable: true, description: "The forecast at the planned price, or else the regular one.", sources: [tuned_model.values]}
    margin: {type: number, optional: true, nullable: true, description: "The revenue less the planned cost, or else the usual one.", sources: [tuned_model.values]}
    failed_test: {type: boolean, optional: true, description: This kind of forecast failed its test., sources: [tuned_model.values]}
  audits:
    rows_with_this_key: How many rows share this row's ids and period.
    holds_forecast: Whether the intervals are finite, nested, and hold the forecast.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: rows_with_this_key, value_set: [1]}
    meta: {rule: Each item has one row for a period}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_forecast, value_set: [true]}
    meta: {rule: Intervals are finite and nested around the forecast}

name: totals
meta:
  description: >-
    Expected units by period: in all, and by market, category, store and product. Columns
    `lower_<level>` and `upper_<level>` give intervals that allow for correlated errors.
  columns:
    grouping: {type: text, description: "all, market, category, store or product.", sources: [a fixed list]}
    key: {type: text, description: The group within the grouping., sources: [forecasts.store, forecasts.product, tuned_model.values]}
    date: {type: date, description: The period's date., sources: [forecasts.date]}
    forecast: {type: number, description: "The sum of demand or, with a plan, of its rows' forecast times weight.", sources: [adjustments.value, forecasts.forecast, forecasts.weight]}
    from_failed_test: {type: number, optional: true, description: The part of that from kinds of forecast that failed their test., sources: [forecasts.failed_test]}
  audits:
    gap_to_other_groupings: The grouping's sum for the period, less the overall total.
    gap_to_forecasts: The same sum against that of the forecasts, as a share.
    holds_forecast: Whether the intervals are finite, nested, and hold the forecast.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: gap_to_other_groupings, value_set: [0]}
    meta: {rule: Every grouping adds up to the same}
  - type: expect_column_values_to_be_between
    kwargs: {column: gap_to_forecasts, min_value: -1.0e-6, max_value: 1.0e-6}
    meta: {rule: Totals are the sums of the forecasts}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_forecast, value_set: [true]}
    meta: {rule: Intervals are nested around the total}

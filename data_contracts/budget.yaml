name: budget
meta:
  description: >-
    All that will sell, by category and quarter, with launches and last year. `lower_<level>` and
    `upper_<level>` give intervals. With prices, each figure has its like in money, such as
    `revenue_last_year`, and with costs `margin_last_year`.
  columns:
    date: {type: date, description: The quarter's first day., sources: [demand.date]}
    category: {type: text, optional: true, description: The category., sources: [tuned_model.values]}
    periods: {type: integer, description: How many of the quarter's periods it covers., sources: [demand.date]}
    forecast: {type: number, description: "The units: those sold, demand and launches.", sources: [demand.forecast, tuned_model.values]}
    last_year: {type: number, nullable: true, description: All that sold in the same periods a year before., sources: [tuned_model.values]}
    launches: {type: number, description: What products that are not known yet add., sources: [tuned_model.values]}
    sold: {type: number, description: What a quarter under way has sold., sources: [tuned_model.values]}
    revenue: {type: number, optional: true, description: What the forecast earns., sources: [demand.revenue, tuned_model.values]}
    margin: {type: number, optional: true, description: That less what it costs., sources: [demand.margin, tuned_model.values]}
  audits:
    gap_to_demand: The whole budget, less what has sold and launches, against the sum of demand, as a share.
    holds_forecast: Whether the intervals are finite, nested, and hold the forecast.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: gap_to_demand, min_value: -1.0e-6, max_value: 1.0e-6}
    meta: {rule: "The budget adds up to demand, launches and what has sold"}
  - type: expect_column_values_to_be_between
    kwargs: {column: launches, min_value: 0}
    meta: {rule: Launches are never negative}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_forecast, value_set: [true]}
    meta: {rule: Intervals are nested around the budget}

name: promotion_ranking
meta:
  description: >-
    Each promotion on each active product of each store, against no promotion. A lift is an
    association in past sales, not the effect of a choice. `lower_<level>` and `upper_<level>`
    bound it. The table is empty if the sales show no deal.
  may_be_empty: true
  columns:
    store: {type: text, description: The store's id., sources: [tuned_model.values]}
    product: {type: text, description: The product's id., sources: [tuned_model.values]}
    promotion: {type: text, description: "The promotion that is tried, or else a cut and flags.", sources: [tuned_model.values]}
    date: {type: date, description: The first period ahead., sources: [tuned_model.values]}
    exposure: {type: number, optional: true, description: The weeks that every promotion is given., sources: [tuned_model.values]}
    rank: {type: integer, description: 1 for the store's product's best promotion., sources: [tuned_model.values]}
    forecast: {type: number, description: The units expected under the promotion., sources: [tuned_model.values]}
    lift: {type: number, nullable: true, description: "The gain over no promotion; 0.5 is half as much again.", sources: [tuned_model.values]}
    months: {type: integer, description: "Months of the last 36 with a sale of this store's product under it.", sources: [tuned_model.values]}
    product_months: {type: integer, description: "The same, summed over all stores.", sources: [tuned_model.values]}
    basis: {type: text, description: Where the association was seen., sources: [tuned_model.values]}
  audits:
    is_in_order: Whether the forecast is at most that of the rank before.
    holds_lift: Whether the interval holds the lift.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: forecast, min_value: -1.0e+100, max_value: 1.0e+100}
    meta: {rule: Forecasts are finite}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: is_in_order, value_set: [true]}
    meta: {rule: Ranks follow the forecasts}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_lift, value_set: [true]}
    meta: {rule: Each interval holds its lift}

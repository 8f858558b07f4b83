name: recommendations
meta:
  description: >-
    For each store, the twenty products that it has not had and is likeliest to take. If a list of
    best-sellers did better in the backtest, it is that. The table is empty if no store lacks a
    product.
  may_be_empty: true
  columns:
    rank: {type: integer, description: 1 is the likeliest., sources: [tuned_model.values]}
    store: {type: text, description: "The store, or the customer in its place.", sources: [tuned_model.values]}
    product: {type: text, description: A product that it has not sold in three years., sources: [tuned_model.values]}
    category: {type: text, optional: true, description: Its category., sources: [tuned_model.values]}
    forecast: {type: number, description: The units that it would sell in three months without a promotion., sources: [tuned_model.values]}
    chance: {type: number, description: "The chance of a sale in a period, which the forecast allows for.", sources: [tuned_model.values]}
    stores: {type: integer, description: The stores that sold it in the last year., sources: [tuned_model.values]}
    affinity: {type: number, description: The score that orders a store's list., sources: [tuned_model.values]}
    adoption: {type: number, description: The chance that the store takes it within three months., sources: [tuned_model.values]}
    reason: {type: text, description: "The store's own products that go with it, or that it is a best-seller.", sources: [tuned_model.values]}
    failed_test: {type: boolean, optional: true, description: Present if forecasts of new pairings failed their test., sources: [tuned_model.values]}
  audits:
    rows_with_this_key: How often the store lists the product.
    is_in_order: Whether the affinity is no higher than that of the rank before.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: rows_with_this_key, max_value: 1}
    meta: {rule: A store lists a product once}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: is_in_order, value_set: [true]}
    meta: {rule: Lists are in the order of affinity}
  - type: expect_column_values_to_be_between
    kwargs: {column: adoption, min_value: 0, max_value: 1}
    meta: {rule: Adoption is a chance}
  - type: expect_column_values_to_be_between
    kwargs: {column: forecast, min_value: 0}
    meta: {rule: Recommended units are never negative}

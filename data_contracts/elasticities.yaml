name: elasticities
meta:
  description: >-
    How units went with the price, for all sales, each category and each product. An elasticity is
    an association in past sales, not the effect of a choice. The table is empty without prices.
  may_be_empty: true
  columns:
    grouping: {type: text, description: "all, category or product.", sources: [a fixed list]}
    key: {type: text, description: The category or product., sources: [tuned_model.values]}
    elasticity: {type: number, description: "At -2, a price 10% lower goes with 0.9 ** -2 times the units.", sources: [tuned_model.values]}
    lower_95: {type: number, description: The lower end of its 95% interval., sources: [tuned_model.values]}
    upper_95: {type: number, description: The upper end., sources: [tuned_model.values]}
    price_changes: {type: integer, description: "How often its price moved by 2% or more, in all stores.", sources: [tuned_model.values]}
    basis: {type: text, description: "its own prices, partly borrowed, or borrowed from like products.", sources: [tuned_model.values]}
    lowest_price: {type: number, nullable: true, description: The lowest price that a product has had., sources: [tuned_model.values]}
    highest_price: {type: number, nullable: true, description: The highest., sources: [tuned_model.values]}
  audits:
    holds_elasticity: Whether the interval holds the estimate.
    overall_lower_95: "For all sales, the interval's lower end, and else 0."
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: holds_elasticity, value_set: [true]}
    meta: {rule: Each interval holds its elasticity}
  - type: expect_column_values_to_be_between
    kwargs: {column: overall_lower_95, max_value: 0}
    severity: warning
    meta: {rule: Higher prices do not go with more units, warning: "In these sales, higher prices go with more units.", fix: "Check that the price is per unit, and not the line's total."}

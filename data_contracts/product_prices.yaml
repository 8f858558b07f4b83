name: product_prices
meta:
  description: Each product's prices in each period, beside its usual one.
  may_be_empty: true
  columns:
    product: {type: text, description: The product's id.}
    date: {type: date, description: The period's date.}
    lowest: {type: number, description: Its lowest price in any store.}
    highest: {type: number, description: Its highest.}
    usual: {type: number, description: Its median price over all periods.}
    price_jump: {type: number, description: "The factor, up or down, from that to the furthest."}
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: price_jump, max_value: {$PARAMETER: price_jump}}
    meta:
      rule: Prices stay near their product's usual one
      warning: "Some prices of {product} are far from the usual one."
      gate: price_jump
      fix: Look for prices in cents, or for a case that is priced as a unit.

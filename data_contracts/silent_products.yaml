name: silent_products
meta:
  description: >-
    The products that sold steadily and then stopped, or that the published set had and the sales lack.
  may_be_empty: true
  columns:
    id: {type: text, description: The product.}
    last_sale: {type: date, nullable: true, description: Its last period with a sale.}
    share: {type: number, description: Its share of all units while it sold.}
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: share, max_value: {$PARAMETER: silent_product}, strict_max: true}
    meta:
      rule: No large product has stopped reporting
      warning: "{count} large product(s) stopped reporting sales: {id}."
      gate: silent_product
      fix: If it still sells, add its sales. Until then its forecast is not to be trusted.
      examples: 20

name: silent_stores
meta:
  description: >-
    The stores that sold steadily and then stopped, or that the published set had and the sales lack.
  may_be_empty: true
  columns:
    id: {type: text, description: The store.}
    last_sale: {type: date, nullable: true, description: "Its last period with a sale, or its last day if that lies in the last month."}
    share: {type: number, description: Its share of all units while it sold.}
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: share, max_value: {$PARAMETER: silent_store}, strict_max: true}
    meta:
      rule: No store has stopped reporting
      warning: "{count} store(s) stopped reporting sales: {id}."
      gate: silent_store
      fix: If it still sells, add its sales. Until then its forecast is not to be trusted.
      examples: 20

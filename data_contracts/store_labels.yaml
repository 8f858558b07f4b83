name: store_labels
meta:
  description: The market of each store. A new store is forecast from its market.
  columns:
    store: {type: text, description: The store's id.}
    market: {type: text, description: 'Its subgroup; "all" when the sales have no market column.'}
  audits:
    labels: How many labels the store has.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: labels, max_value: 1}
    meta:
      rule: Each store has one market
      fix: Correct the sales, give a table under [lookups], or set sales.label_changes = "latest".
  - type: expect_column_values_to_not_be_in_set
    kwargs: {column: market, value_set: [unlabelled]}
    severity: warning
    meta: {rule: Each store's market is known, fix: These share a subgroup of their own.}

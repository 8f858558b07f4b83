name: store_labels
meta:
  description: The market of each store. A new store is forecast from its market.
  columns:
    store: {type: text, description: The store's id., sources: [monthly_panel.store]}
    market: {type: text, description: 'Its subgroup; "all" when the sales have no market column.', sources: [monthly_panel.market, monthly_panel.date]}
  audits:
    labels: How many labels the store has.
    share_relabelled: If it has changed label, the share of all stores that have.
    share_unlabelled: If it has no label, the share of all stores without one.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: labels, max_value: 1}
    meta:
      rule: Each store has one market
      fix: Correct the sales, give a table under [lookups], or set sales.label_changes = "latest".
  - type: expect_column_values_to_be_between
    kwargs: {column: share_relabelled, max_value: {$PARAMETER: label_change}}
    meta: {rule: No store changes its market, warning: "The market of {store} changes.", gate: label_change, fix: The latest is used throughout.}
  - type: expect_column_values_to_be_between
    kwargs: {column: share_unlabelled, max_value: {$PARAMETER: store_without_market}}
    meta:
      rule: Each store's market is known
      warning: "No market is known for {store}."
      gate: store_without_market
      fix: Give it in the sales or under [lookups]. Stores without one share a subgroup.

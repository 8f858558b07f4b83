name: product_labels
meta:
  description: The category of each product. A new product is forecast from its category.
  columns:
    product: {type: text, description: The product's id., sources: [monthly_panel.product]}
    category: {type: text, description: 'Its subgroup; "all" when the sales have no category column.', sources: [monthly_panel.category, monthly_panel.date]}
  audits:
    labels: How many labels the product has.
    share_relabelled: If it has changed label, the share of all products that have.
    share_unlabelled: If it has no label, the share of all products without one.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: labels, max_value: 1}
    meta:
      rule: Each product has one category
      fix: Correct the sales, give a table under [lookups], or set sales.label_changes = "latest".
  - type: expect_column_values_to_be_between
    kwargs: {column: share_relabelled, max_value: {$PARAMETER: label_change}}
    meta: {rule: No product changes its category, warning: "The category of {product} changes.", gate: label_change, fix: The latest is used throughout.}
  - type: expect_column_values_to_be_between
    kwargs: {column: share_unlabelled, max_value: 0}
    severity: warning
    meta: {rule: Each product's category is known, warning: "No category is known for {product}.", fix: These share a subgroup of their own.}

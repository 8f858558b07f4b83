name: product_labels
meta:
  description: The category of each product. A new product is forecast from its category.
  columns:
    product: {type: text, description: The product's id.}
    category: {type: text, description: 'Its subgroup; "all" when the sales have no category column.'}
  audits:
    labels: How many labels the product has.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: labels, max_value: 1}
    meta:
      rule: Each product has one category
      fix: Correct the sales, give a table under [lookups], or set sales.label_changes = "latest".
  - type: expect_column_values_to_not_be_in_set
    kwargs: {column: category, value_set: [unlabelled]}
    severity: warning
    meta: {rule: Each product's category is known, fix: These share a subgroup of their own.}

name: promotion_labels
meta:
  description: The group of each promotion. A new promotion is forecast from its group.
  columns:
    promotion: {type: text, description: The promotion's id.}
    promotion_group: {type: text, description: 'Its subgroup; "all" when the sales have no promotion_group column.'}
  audits:
    labels: How many labels the promotion has.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: labels, max_value: 1}
    meta:
      rule: Each promotion has one promotion_group
      fix: Correct the sales, give a table under [lookups], or set sales.label_changes = "latest".
  - type: expect_column_values_to_not_be_in_set
    kwargs: {column: promotion_group, value_set: [unlabelled]}
    severity: warning
    meta: {rule: Each promotion's promotion_group is known, fix: These share a subgroup of their own.}

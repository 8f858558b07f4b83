name: promotion_labels
meta:
  description: The group of each promotion. A new promotion is forecast from its group.
  columns:
    promotion: {type: text, description: The promotion's id., sources: [monthly_panel.promotion]}
    promotion_group: {type: text, description: 'Its subgroup; "all" when the sales have no promotion_group column.', sources: [monthly_panel.promotion_group, monthly_panel.date]}
  audits:
    labels: How many labels the promotion has.
    share_relabelled: If it has changed label, the share of all promotions that have.
    share_unlabelled: If it has no label, the share of all promotions without one.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: labels, max_value: 1}
    meta:
      rule: Each promotion has one promotion_group
      fix: Correct the sales, give a table under [lookups], or set sales.label_changes = "latest".
  - type: expect_column_values_to_be_between
    kwargs: {column: share_relabelled, max_value: {$PARAMETER: label_change}}
    meta: {rule: No promotion changes its promotion_group, warning: "The promotion_group of {promotion} changes.", gate: label_change, fix: The latest is used throughout.}
  - type: expect_column_values_to_be_between
    kwargs: {column: share_unlabelled, max_value: 0}
    severity: warning
    meta: {rule: Each promotion's promotion_group is known, warning: "No promotion_group is known for {promotion}.", fix: These share a subgroup of their own.}

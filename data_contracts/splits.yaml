name: splits
meta:
  description: References to the panel's monthly partitions, not copies of them.
  columns:
    date: {type: date, description: The period's date., sources: [month_labels.date]}
    split: {type: text, description: "train, validation or test.", sources: [month_labels.date, the horizon]}
    rows: {type: integer, nullable: true, description: The period's rows in the panel., sources: [month_labels.rows]}
    fingerprint: {type: text, optional: true, nullable: true, description: The digest of the period's file., sources: [month_labels.fingerprint]}
  audits:
    splits_with_this_period: How many splits hold the period.
    in_time_order: Whether the period follows all periods of the earlier splits.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: splits_with_this_period, max_value: 1}
    meta: {rule: Splits are disjoint}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: in_time_order, value_set: [true]}
    meta: {rule: "Train comes before validation, and validation before test"}
  - type: expect_column_values_to_not_be_null
    kwargs: {column: rows}
    meta: {rule: Each period is in the panel}

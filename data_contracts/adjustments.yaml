name: adjustments
meta:
  description: A planner's corrections, in the order in which they apply. An empty cell means all, or no end.
  may_be_empty: true
  columns:
    line: {type: integer, description: "Its line in the file, or on the sheet.", sources: [the adjustments]}
    action: {type: text, description: "set, scale, stop, like or ignore.", sources: [the adjustments]}
    store: {type: text, nullable: true, description: The store that it selects., sources: [the adjustments]}
    product: {type: text, nullable: true, description: The product., sources: [the adjustments]}
    market: {type: text, nullable: true, description: The market., sources: [the adjustments]}
    category: {type: text, nullable: true, description: The category., sources: [the adjustments]}
    first: {type: date, nullable: true, description: Its first day., sources: [the adjustments]}
    last: {type: date, nullable: true, description: Its last., sources: [the adjustments]}
    value: {type: text, nullable: true, description: "Units, a factor, or the id of what it is like.", sources: [the adjustments]}
    note: {type: text, nullable: true, description: The planner's reason., sources: [the adjustments]}
    per: {type: text, nullable: true, description: "For set, the time that its value is for: month, week or day.", sources: [the adjustments]}
    in_history: {type: boolean, description: Whether it changes what the model learns from., sources: [product_labels.product, store_labels.store]}
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: action, value_set: [set, scale, stop, like, ignore]}
    meta: {rule: Each action is known}

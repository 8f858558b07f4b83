name: report
meta:
  description: One page for a planner, which works offline. The table lists its sections.
  columns:
    section: {type: text, description: The section's name., sources: [the page]}
    bytes: {type: integer, description: Its size., sources: [overview.forecast, demand.forecast, promotion_ranking.lift, test_evaluation.wape]}
    charts: {type: integer, description: Its number of charts., sources: [demand.product]}
  audits:
    page_bytes: The size of the page, without the chart library.
    outside_references: The page's addresses of anything outside itself.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: page_bytes, max_value: 10000000}
    meta: {rule: What the page shows is under 10 MB}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: outside_references, value_set: [0]}
    meta: {rule: The page needs nothing but itself}

name: monthly_panel
meta:
  description: Units sold by store, product, promotion and period. One Parquet file holds the periods of a month. Each of forecast.drivers has a column too.
  columns:
    store: {type: text, description: The store's id., sources: [raw_extracts.part]}
    product: {type: text, description: "The product's id; for IRI, the four-part UPC.", sources: [raw_extracts.part]}
    promotion: {type: text, optional: true, description: "The promotion; for IRI, feature-display-price cut.", sources: [raw_extracts.promotion]}
    date: {type: date, description: The period's date., sources: [raw_extracts.date]}
    units: {type: number, description: "Units sold, net of returns.", sources: [raw_extracts.units]}
    exposure: {type: number, optional: true, description: The weeks that the offer ran in the period., sources: [raw_extracts.date, raw_extracts.part]}
    market: {type: text, optional: true, nullable: true, description: The store's subgroup., sources: [raw_extracts.part, a lookup]}
    category: {type: text, optional: true, nullable: true, description: The product's subgroup., sources: [raw_extracts.part, a lookup]}
    promotion_group: {type: text, optional: true, nullable: true, description: The promotion's subgroup., sources: [raw_extracts.part, a lookup]}
    price: {type: number, optional: true, nullable: true, description: The mean price of a unit on the row's lines., sources: [raw_extracts.part]}
    base_price: {type: number, optional: true, nullable: true, description: Their mean regular price., sources: [raw_extracts.part]}
    paid_price: {type: number, optional: true, nullable: true, description: Their revenue over their units., sources: [raw_extracts.part]}
    cost: {type: number, optional: true, nullable: true, description: What one of those units cost on average., sources: [raw_extracts.part]}
    in_stock: {type: number, optional: true, nullable: true, description: The share of the period on the shelf., sources: [raw_extracts.part]}
  audits:
    rows_with_this_key: How many rows share this row's ids and period.
    dates_its_period: Whether `date` is the day by which its period is dated.
expectations:
  - type: expect_column_values_to_be_between
    kwargs: {column: rows_with_this_key, max_value: 1}
    meta:
      rule: There is one row per store, product, promotion and period
      fix: >-
        Remove the repeats, or the overlap between files, and give each member one label. If the
        lines are meant to be added up, set sales.repeats = "sum"; if another column tells them apart, name it
        under [context].
  - type: expect_column_values_to_be_in_set
    kwargs: {column: dates_its_period, value_set: [true]}
    meta: {rule: Each date is that of its period}
  - type: expect_column_values_to_be_between
    kwargs: {column: units, min_value: -1.0e+15, max_value: 1.0e+15}
    meta: {rule: Units are of a believable size}
  - type: expect_column_values_to_be_between
    kwargs: {column: exposure, min_value: 0, strict_min: true, max_value: 6}
    meta:
      rule: Exposure is above 0 and at most 6 weeks
      fix: Give the weeks that the offer ran in that period, or drop the column to have it derived.

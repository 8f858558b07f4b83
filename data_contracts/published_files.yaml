name: published_files
meta:
  description: The source files of the last published set.
  may_be_empty: true
  columns:
    source: {type: text, description: "The file, relative to the data folder."}
    vanished: {type: boolean, description: "Whether it is gone, and no other file has its lines."}
    set: {type: integer, description: The number of that set.}
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: vanished, value_set: [false]}
    meta:
      rule: No file of the published forecast has vanished
      warning: "The last forecast was made with {source}, which is gone."
      gate: vanished_file
      fix: Put it back.
      examples: 20

name: source_files
meta:
  description: Each source file, and what became of its lines.
  columns:
    source: {type: text, description: "The file, relative to the data folder."}
    fingerprint: {type: text, description: A digest of its content and of how it is read.}
    read: {type: integer, description: "Its lines, apart from the header and blank ones."}
    kept: {type: integer, description: Those that go into the panel.}
    quarantined: {type: integer, description: "Those that are unreadable, or all if it is a copy."}
    filtered: {type: integer, description: "Those outside the chosen months, or in an incomplete period."}
  audits:
    cut_off: Whether the file ends within a line, or weeks before its name and the other files do.
    share_lost: The share of its lines that the file has lost since it last passed.
    copy_of: The file that it repeats, if any.
    unaccounted: Lines read, less those kept, quarantined and filtered.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: cut_off, value_set: [false]}
    meta: {rule: No file is cut off, warning: "The file {source} is cut off.", gate: truncated_file, fix: Copy it again.}
  - type: expect_column_values_to_be_between
    kwargs: {column: share_lost, max_value: {$PARAMETER: truncated_file}}
    meta: {rule: No file has lost many lines, warning: "The file {source} has lost many lines.", gate: truncated_file, fix: It may be cut off. Copy it again.}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: copy_of, value_set: [""]}
    meta: {rule: No extract is delivered twice, warning: "The file {source} is a copy of another.", gate: delivered_twice, fix: Remove the copy.}
  - type: expect_column_values_to_be_in_set
    kwargs: {column: unaccounted, value_set: [0]}
    meta: {rule: "Every line read is kept, quarantined or filtered"}

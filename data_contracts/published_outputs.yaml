name: published_outputs
meta:
  description: >-
    The files in outputs/. They take its place together, with a manifest of their inputs, settings
    and versions. The set before them moves to history/.
  columns:
    file: {type: text, description: The file's name., sources: [the assets before this one]}
    bytes: {type: integer, description: Its size., sources: [the file]}
    digest: {type: text, description: The fingerprint of its content., sources: [the file]}
  audits:
    is_what_passed: Whether the copy equals the file that passed its own gate.
expectations:
  - type: expect_column_values_to_be_in_set
    kwargs: {column: is_what_passed, value_set: [true]}
    meta: {rule: Each file is the one that passed its gate, fix: Check the disk.}

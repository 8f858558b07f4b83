"""The folder in which a pipeline keeps its settings, tables, model and gate records.

Start with `folder.py`, which has `Workspace`.

    records       Proof that a stage's files passed its gate.
    sets          What is published: `outputs/`, and the earlier sets in `history/`.
    adjustments   The adjustments that users have given, in `given/`.
    plan          The copy of their plan, also in `given/`.
    migrations    How a workspace of an earlier release is brought up to date.
    ownership     Which files are dtrs's own. No other is ever deleted or overwritten.
    files         Fingerprints, and writes that happen whole or not at all.
    parquet       The writer of every table that users get.
    space         The check of free disk.
"""

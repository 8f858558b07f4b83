"""What all stages share: they are reused while current, gated, and published in one step.

Start with `stage.py`, whose `StageRun.run` is the life of one stage.

    declaration   What a stage reads and writes.
    task          What a stage works with while it builds: drafts, gates and notices.
    freshness     Whether a stage's files may be used, and whether they are out of date.
    parts         Tables that are too large to be made at once.
    summary       What a stage reports about its table. `plots` and `drawing` make the pictures.
    listener      How progress reaches the terminal.

Nothing here imports Dagster, so a stage runs just as well without it.
"""

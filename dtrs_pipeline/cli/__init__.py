"""The `dtrs` command. Start with `main.py`, which declares every command and its options.

Each command's work is in a module that is imported only when it is called, so that all start
quickly. `options` turns options into settings, `run` runs the job, and `display` has the terminal.
`last_run` spares the job when nothing has changed.
"""

"""Dagster: the stages as assets with checks, their job, and ways to start it.

Start with `graph.py`, which builds a workspace's definitions.

    assets        A stage as an asset. `results`, `checks` and `metadata` make what it reports.
    partitions    The panel's months. `months` keeps the UI right about each.
    resource      The workspace as a resource, which holds its lock for a run.
    automation    The schedule and the sensor.
    names         What things are called, alone or inside a host project.
    definitions   The code location that `dtrs ui` and deployments load.
    launch        The job in this process, for `dtrs run`. `storage` makes its events cheap.
    retention     Deleting old runs.

The work itself is in `stages`, and `runner` decides what needs doing. Neither imports Dagster.
"""

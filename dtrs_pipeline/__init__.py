"""The dtrs pipeline: readers, workspace, quality gates, Dagster assets and command line."""

"""Dagster: the stages as assets with checks, their job, and ways to start it."""

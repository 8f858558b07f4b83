"""Readers: users' files to typed lines, and lines to monthly rows. No Dagster, no gates."""

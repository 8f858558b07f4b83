"""Data to try the pipeline on."""

"""The stages of the pipeline as plain functions, each gated and published the same way."""

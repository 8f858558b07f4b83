"""`python -m dtrs_pipeline` is the `dtrs` command."""

from dtrs_pipeline.cli.main import app

app(prog_name="dtrs")

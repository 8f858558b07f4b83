"""`python -m dtrs_pipeline` is the `dtrs` command."""

from dtrs_pipeline.cli.main import main

main()

"""The `dtrs` command."""

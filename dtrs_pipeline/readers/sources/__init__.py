"""The files that hold sales, each parsed once into tallies."""

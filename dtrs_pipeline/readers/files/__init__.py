"""A file of any format as a header and rows of cells."""

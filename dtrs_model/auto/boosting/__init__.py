"""What boosted trees are told about a series' past."""

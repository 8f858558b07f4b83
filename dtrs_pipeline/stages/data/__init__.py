"""From source files to a checked panel, its labels and its splits."""

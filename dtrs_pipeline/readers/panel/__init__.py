"""From the sources' tallies to the panel's rows, and the evidence for its gates."""

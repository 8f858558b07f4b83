"""Pages that stand alone: the planner's report, and the comparison of the paper's methods."""

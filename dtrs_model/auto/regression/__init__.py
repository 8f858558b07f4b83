"""What covariates do to sales, judged within short stretches of each series."""

"""Quality gates: the contracts of `data_contracts/`, run by Great Expectations."""

"""Which products a store should add."""

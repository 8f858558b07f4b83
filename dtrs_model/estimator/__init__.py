"""The published estimator over tables: ids and times are encoded here and solved as arrays."""

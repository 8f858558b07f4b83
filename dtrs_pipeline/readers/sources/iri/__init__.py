"""The IRI Academic Marketing Data Set."""

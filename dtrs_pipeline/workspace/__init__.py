"""The folder in which a pipeline keeps its settings, tables, model and gate records."""

"""Model files: their container, their schema, and the migrations from earlier formats."""

"""The array-level solver: integer codes and floats in, factors out. It knows nothing of tables."""

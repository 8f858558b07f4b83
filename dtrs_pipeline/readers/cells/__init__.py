"""What one cell or header says: a word, an id, a date or a number."""

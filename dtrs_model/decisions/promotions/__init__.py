"""What promotions, prices and plans are worth."""

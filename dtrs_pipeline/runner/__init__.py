"""What all stages share: they are reused while current, gated, and published in one step."""

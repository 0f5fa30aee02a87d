"""What the data say about Σ before a structure is chosen."""

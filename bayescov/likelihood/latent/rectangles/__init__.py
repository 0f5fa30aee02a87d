"""IntervalData that place a normal vector in a rectangle: censored, yes/no, ordinal and count responses."""

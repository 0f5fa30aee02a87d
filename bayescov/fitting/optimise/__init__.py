"""ML, REML and MAP: Fisher scoring, what it climbs, and the verdict on where it stopped."""

"""Whatever builds or refits models: searches, comparisons, tests, least squares and loading."""

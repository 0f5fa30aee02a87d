"""Linear functions of the mean: which ones to take, and their small-sample distributions."""

"""From a panel to design matrices, covariance grids and collapsed data."""

"""Missing data in randomised trials: reference-based imputation, its analysis, and tipping points."""

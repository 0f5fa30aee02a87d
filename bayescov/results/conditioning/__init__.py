"""The distribution of some values given others, for prediction, imputation, random effects, residuals and LOO."""

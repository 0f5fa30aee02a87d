"""Functions of one fit: regressograms, checks, cross-validation, prediction and storage."""

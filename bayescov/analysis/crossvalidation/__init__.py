"""Pointwise log likelihoods, and leave-one-out cross-validation."""

"""Likelihoods in which each subject has unobserved values, given which a normal model applies."""

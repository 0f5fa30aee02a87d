"""Censored, yes/no, ordinal and count responses."""

"""Bayesian and classical models for the mean and covariance of repeated measurements."""

"""Draws from the posterior, by NUTS or from the Laplace approximation."""

"""Seeded evidence that the answers are right."""

"""Tests, searches and least-squares methods."""

__all__: list[str] = []

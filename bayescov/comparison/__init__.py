"""Compare fits, and ways of fitting."""

__all__: list[str] = []

"""Save and load fits."""

__all__: list[str] = []

"""The ``bayescov`` command."""

from bayescov.cli.run import main

__all__ = ["main"]

"""Classic repeated-measures data sets, in long format."""

from bayescov.datasets.catalogue import NAMES, load

__all__ = ["NAMES", "load"]

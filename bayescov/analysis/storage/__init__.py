"""Fits as netCDF files."""

from bayescov.analysis.storage.archive import load

__all__ = ["load"]

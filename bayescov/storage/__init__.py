"""Fits as netCDF files."""

from bayescov.storage.archive import load

__all__ = ["load"]

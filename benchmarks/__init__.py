"""Measurements of speed and of statistical accuracy. They are not part of the installed package."""

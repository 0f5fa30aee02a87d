"""From files, as people save them, to long-format data frames."""

from bayescov.files.reader import read_table
from bayescov.files.wide import from_wide

__all__ = ["from_wide", "read_table"]

"""From files, as people save them, to long-format data frames."""

from bayescov.data.files.reader import read_table
from bayescov.data.files.wide import from_wide

__all__ = ["from_wide", "read_table"]

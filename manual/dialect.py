"""An MkDocs hook for the two things that a page writes for the repository's viewer, and the site reads otherwise."""

from __future__ import annotations

import re

NOTEBOOK_LINK = re.compile(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb")
TABLE_ROW = re.compile(r"^\|.*$", re.MULTILINE)
CODE = re.compile(r"`[^`]*`")


def on_page_markdown(markdown: str, **_: object) -> str:
    """Lead links to a notebook's page, and drop the backslash before a bar in a table's code."""
    markdown = NOTEBOOK_LINK.sub(r"](\1.md", markdown)
    return TABLE_ROW.sub(lambda row: CODE.sub(lambda code: code[0].replace(r"\|", "|"), row[0]), markdown)

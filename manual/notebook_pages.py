"""An MkDocs hook that makes a page of each notebook, from its stored outputs. Nothing is run."""

from __future__ import annotations

import json
import re
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mkdocs.config.defaults import MkDocsConfig
    from mkdocs.structure.files import Files

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"
TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")


def as_markdown(notebook: Path) -> str:
    """A notebook's text, code and outputs. Its links to the manual and to other notebooks lead to their pages."""
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(re.sub(r"(\]\([\w-]+)\.ipynb", r"\1.md", source.replace("](../docs/", "](../")))
        elif cell["cell_type"] == "code":
            parts += [f"```python\n{source}\n```", *map(_output, cell["outputs"])]
    return "\n\n".join(parts) + "\n"


def _output(output: dict[str, Any]) -> str:
    data = {kind: "".join(content) for kind, content in output.get("data", {}).items()}
    if "image/png" in data:
        source = f"data:image/png;base64,{''.join(data['image/png'].split())}"
        return f'<p><img class="output" alt="The figure that this code draws" src="{source}"></p>'
    text = TERMINAL_COLOUR.sub("", data.get("text/plain") or "".join(output.get("text", ""))).rstrip()
    return f'<pre class="output">{escape(text)}</pre>' if text else ""


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add ``notebooks/NAME.md`` for each ``NAME.ipynb``."""
    from mkdocs.structure.files import File

    for notebook in sorted(NOTEBOOKS.glob("*.ipynb")):
        files.append(File.generated(config, f"notebooks/{notebook.stem}.md", content=as_markdown(notebook)))
    return files

"""Run a page's examples, and put what they show beneath them. It is an MkDocs hook, and the tests use it too.

A page's ``python`` blocks run in order, in one namespace and an empty folder. Each shows what it prints, its
warnings, its last expression and its figures. A block marked ``py`` is not run, and the code of one that
begins ``# Figure:`` is not shown.

A comment after a block states parts of its output, and both the build and the tests fail if one is missing::

    <!-- prints: BtheB - TAU | -1.054 -->

State only what is the same on every machine: an estimate, and not a posterior's mean.
"""

from __future__ import annotations

import ast
import base64
import io
import logging
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.artist import Artist

import bayescov as bc
from bayescov.errors import held_warnings

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from mkdocs.structure.pages import Page

BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```$(?:\s*<!-- prints:(?P<stated>.*?)-->)?", re.MULTILINE | re.DOTALL)
SITE_LIMITS = {"draws": 500}
FIGURE_DPI = 110
log = logging.getLogger("mkdocs.hooks.examples")


@dataclass
class Output:
    """What one block showed, and the parts that the page states but the block did not show."""

    text: str
    figures: list[Figure]
    missing: list[str]


@dataclass
class Run:
    """A page's outputs and variables. ``shortened`` says whether any sampling was cut."""

    outputs: list[Output] = field(default_factory=list)
    names: dict[str, Any] = field(default_factory=dict)
    shortened: bool = False


def run_page(markdown: str, name: str, limits: dict[str, int]) -> Run:
    """Run every block. ``limits`` caps the samplers' ``draws``, and perhaps their ``chains`` and ``tune``."""
    run = Run()
    display = pd.option_context("display.width", 140, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, chdir(folder), display, _short_sampling(run, limits, markdown):
        for block in BLOCK.finditer(markdown):
            # Blank lines in front, so that a traceback gives the page's own line numbers.
            code = "\n" * markdown.count("\n", 0, block.start("code")) + block["code"]
            text = _execute(code, name, run.names)
            figures = [plt.figure(number) for number in plt.get_fignums()]
            plt.close("all")
            stated = [part.strip() for part in (block["stated"] or "").split("|") if part.strip()]
            run.outputs.append(Output(text, figures, [part for part in stated if not _shows(text, part)]))
    return run


def _execute(code: str, name: str, names: dict[str, Any]) -> str:
    tree = ast.parse(code, name)
    last = tree.body.pop() if tree.body and isinstance(tree.body[-1], ast.Expr) else None
    printed = io.StringIO()
    with redirect_stdout(printed), held_warnings() as messages:
        exec(compile(tree, name, "exec"), names)
        if isinstance(last, ast.Expr):
            value = eval(compile(ast.Expression(last.value), name, "eval"), names)
            if value is not None and not _is_picture(value):
                print(repr(value))
    return "".join([*(f"Warning: {message}\n" for message in dict.fromkeys(messages)), printed.getvalue()]).rstrip()


def _is_picture(value: object) -> bool:
    """Whether this is what a plot returns, whose text says nothing."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return len(value) > 0 and all(map(_is_picture, value))
    return isinstance(value, Artist) or type(value).__module__.startswith("arviz_plots")


def _shows(text: str, part: str) -> bool:
    """Spacing does not matter, and a number may go on, but 1.5 is neither in -1.5 nor in 21.5."""
    return re.search(r"(?<![\d.-])" + r"\s+".join(map(re.escape, part.split())), text) is not None


@contextmanager
def _short_sampling(run: Run, limits: dict[str, int], markdown: str) -> Iterator[None]:
    def capped(options: dict[str, Any]) -> dict[str, Any]:
        cut = {name: limit for name, limit in limits.items() if (options.get(name) or np.inf) > limit}
        run.shortened |= bool(cut)
        return options | cut

    model_sample = bc.Model.sample

    def sample(model: bc.Model, draws: int | None = None, **options: Any) -> bc.Posterior:
        return model_sample(model, **capped({**options, "draws": draws, "progress": False}))

    with ExitStack() as stack:
        stack.enter_context(patch.object(bc.Model, "sample", sample))
        if "pm.sample(" in markdown:
            import pymc

            pymc_sample = pymc.sample

            def sample_in_pymc(draws: int | None = None, **options: Any) -> Any:
                return pymc_sample(**capped({**options, "draws": draws, "progressbar": False}))

            stack.enter_context(patch.object(pymc, "sample", sample_in_pymc))
        yield


def _listing(code: str) -> str:
    return "" if code.startswith("# Figure:") else f"```python\n{code}```"


def _as_html(output: Output) -> str:
    parts = [f'<pre class="output">{escape(output.text)}</pre>'] if output.text else []
    for figure in output.figures:
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=FIGURE_DPI, bbox_inches="tight")
        titles = "; ".join(filter(None, (ax.get_title() for ax in figure.axes))) or "The figure that this code draws"
        source = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
        parts.append(f'<p><img class="output" alt="{escape(titles)}" src="{source}"></p>')
    return "".join(f"\n\n{part}" for part in parts) + "\n"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The page with its outputs. A notebook's page has its own."""
    if page.file.generated_by or not BLOCK.search(markdown):
        return markdown
    plt.switch_backend("agg")
    name = page.file.src_uri
    start = time.perf_counter()
    run = run_page(markdown, name, SITE_LIMITS)
    log.info("Ran the examples of %s in %.0f s", name, time.perf_counter() - start)
    for output in run.outputs:
        if output.missing:
            log.warning("%s states %s, but its code shows:\n%s", name, output.missing, output.text)
    outputs = iter(run.outputs)
    markdown = BLOCK.sub(lambda block: _listing(block["code"]) + _as_html(next(outputs)), markdown)
    if run.shortened:
        note = (
            f"The output on this page comes from {SITE_LIMITS['draws']} draws per chain, so yours will differ a little."
        )
        markdown += f'\n\n<p class="footnote">{note}</p>\n'
    return markdown

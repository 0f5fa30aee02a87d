"""The package's own structures by name, for text that must name one without being evaluated."""

from __future__ import annotations

import inspect

from bayescov import structures
from bayescov.structures import Structure

STRUCTURES: dict[str, type[Structure]] = {
    name: kind
    for name in structures.__all__
    if inspect.isclass(kind := getattr(structures, name))
    and issubclass(kind, Structure)
    and not inspect.isabstract(kind)
}

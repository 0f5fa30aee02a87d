"""What the import linter cannot see: circles within a layer, and what an import loads."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter
from pathlib import Path

import bayescov

ROOT = Path(bayescov.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in MODULES else node.module


def test_no_modules_import_each_other_even_inside_functions():
    graph = {name: set(imports(path)) for name, path in MODULES.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("bayescov.results.fit") < order.index("bayescov.api.model")


def test_no_two_classes_share_a_name():
    nodes = [node for path in MODULES.values() for node in ast.parse(path.read_text("utf-8")).body]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_a_reml_fit_loads_no_heavy_library():
    code = (
        "import sys, bayescov as bc;"
        "bc.Model('distance ~ age * sex', bc.datasets.load('dental'), 'subject', 'age').optimize('reml').summary();"
        "print(*{'pymc', 'pytensor', 'matplotlib', 'arviz'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "\n"

"""Imports inside the package point one way."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pyro_sgp

LAYERS = [
    "numerics",
    "approximations",
    "likelihoods",
    "guide",
    "prediction",
    "models",
    "losses",
    "training",
]


def test_no_module_imports_from_a_higher_layer():
    root, upward = Path(pyro_sgp.__file__).parent, []
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))) if parts != ("__init__",) else ():
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                target = resolve_name(name, ".".join(["pyro_sgp", *parts[:-1]])).split(".")[1]
                if LAYERS.index(target) > LAYERS.index(parts[0]):
                    upward.append((parts, target))
    assert upward == []

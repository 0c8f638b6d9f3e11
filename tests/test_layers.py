"""The package's parts keep to their places."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pyro_sgp as sgp

ROOT = Path(sgp.__file__).parent
LAYERS = [
    "migrations",
    "runtime",
    "numerics",
    "data",
    "geometry",
    "prior",
    "approximations",
    "collapsed",
    "likelihoods",
    "guide",
    "prediction",
    "models",
    "tracing",
    "svi",
    "training",
    "auto",
    "inference",
    "interop",
    "sklearn",
    "botorch",
]
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def own_imports():
    for parts, tree in MODULES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                target = resolve_name(name, ".".join(["pyro_sgp", *parts[:-1]])).split(".")[1]
                yield parts, target, [alias.name for alias in node.names]


def test_no_module_imports_from_a_higher_layer():
    rank = LAYERS.index
    assert [(parts, to) for parts, to, _ in own_imports() if rank(to) > rank(parts[0])] == []


def test_no_module_imports_an_underscore_name():
    assert [name for *_, names in own_imports() for name in names if name[0] == "_"] == []


def test_numerics_know_nothing_of_pyro():
    uses = re.compile(r"^\s*(from|import) pyro\b", re.MULTILINE)
    assert [x.name for x in ROOT.glob("numerics/*.py") if uses.search(x.read_text("utf-8"))] == []


def test_each_model_inherits_from_one_short_chain_of_ours():
    def chain(model):
        return [cls.__name__ for cls in model.__mro__[1:] if cls.__module__.startswith("pyro_sgp")]

    assert chain(sgp.SparseGPRegression) == ["GPWithData", "StructuredGP"]
    assert chain(sgp.VariationalSparseGP) == ["GPWithData", "StructuredGP"]
    assert chain(sgp.LatentGP) == ["StructuredGP"]

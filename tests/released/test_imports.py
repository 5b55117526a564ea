"""Imports run one way: a part of the package uses only parts in later layers."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import mri_permlrcs as pl

PACKAGE = Path(pl.__file__).parent
LAYERS = [
    {"__init__", "__main__"},
    {"api", "cli"},
    {"batch"},
    {"io", "report", "simulate", "gaussian"},
    {"recon"},
    {"repair"},
    {"model"},
    {"scan", "solver"},
    {"executors", "keywords", "memory"},
    {"errors", "threads", "version"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def imported_parts(source, package):
    """Also those inside functions and under TYPE_CHECKING."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{module}.{alias.name}" for alias in node.names]
    paths = [[*name.split("."), "__init__"] for name in names]
    return {part if part in DEPTH else "__init__" for top, part, *_ in paths if top == PACKAGE.name}


def test_every_spelling_of_an_import_is_seen():
    source = "import numpy, mri_permlrcs.cli.main\nfrom .. import io, load\ndef f():\n from ..recon.app import x"
    assert imported_parts(source, "mri_permlrcs.model") == {"cli", "io", "__init__", "recon"}


def test_imports_run_one_way():
    wrong = []
    for path in PACKAGE.rglob("*.py"):
        names = path.relative_to(PACKAGE.parent).with_suffix("").parts
        assert names[1] in DEPTH, f"{names[1]} needs a place in LAYERS"
        used = imported_parts(path.read_text(encoding="utf-8"), ".".join(names[:-1])) - {names[1]}
        wrong += [f"{'.'.join(names)} imports {part}" for part in used if DEPTH[part] <= DEPTH[names[1]]]
    assert wrong == []

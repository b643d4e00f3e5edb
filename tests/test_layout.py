"""Imports go one way, and the public names stay."""

import ast
from graphlib import TopologicalSorter

from support import ROOT

import mdpcli

LAYERS = [
    *("version", "errors", "names", "engine", "figures", "reading", "modelling", "models"),
    *("config", "problems", "results", "tasks", "cli", "__main__", "__init__"),
]


def test_imports_go_one_way():
    graph = {}
    for path in (ROOT / "mdpcli").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        imports = [
            node
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom)
        ]
        ours = [node for node in imports if node.module.startswith("mdpcli.")]
        graph[module] = {
            name
            for node in ours
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
        for name in graph[module]:
            assert LAYERS.index(name.split(".")[1]) <= LAYERS.index(module.split(".")[1]), (
                module,
                name,
            )
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_released_names_remain():
    released = (
        "MDP Evaluation InputError MDPError Simulation Solution bench build catalogue evaluate "
        "from_arrays init load schema simulate solve stationary sweep validate"
    )
    assert all(
        name in mdpcli.__all__ and callable(getattr(mdpcli, name)) for name in released.split()
    )
    assert issubclass(mdpcli.InputError, mdpcli.MDPError)

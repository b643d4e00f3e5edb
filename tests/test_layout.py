"""Imports go one way, and the public names stay."""

import ast
from graphlib import TopologicalSorter

from support import ROOT

import mdpcli

ENGINE = ["runtime", "markov", "operators", "formulas", "planner", "algorithms"]
LAYERS = [
    "version",
    "errors",
    "engine",
    "reading",
    "modelling",
    "reporting",
    "models",
    "config",
    "problems",
    "figures",
    "results",
    "statistics",
    "solving",
    "parallel",
    "evaluation",
    "equilibria",
    "estimation",
    "sweeps",
    "checking",
    "overview",
    "tasks",
    "cli",
    "__main__",
    "__init__",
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
            if module.startswith("mdpcli.engine.") and name.startswith("mdpcli.engine."):
                assert ENGINE.index(name.split(".")[2]) <= ENGINE.index(module.split(".")[2])
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_the_engine_knows_nothing_of_pydantic():
    assert not any(
        "pydantic" in path.read_text("utf-8") for path in ROOT.glob("mdpcli/engine/**/*.py")
    )


def test_no_package_hides_a_public_name():
    """Importing a package called `mdpcli.report` would replace the function of that name."""
    modules = {path.stem for path in (ROOT / "mdpcli").iterdir()}
    assert not modules & set(mdpcli.__all__)


def test_released_names_remain():
    released = (
        "MDP Evaluation InputError MDPError Simulation Solution bench build catalogue evaluate "
        "from_arrays init load schema simulate solve stationary sweep validate"
    )
    assert all(
        name in mdpcli.__all__ and callable(getattr(mdpcli, name)) for name in released.split()
    )
    assert issubclass(mdpcli.InputError, mdpcli.MDPError)

"""The examples in the README and the manual run, and what they state of defaults is true."""

import re
import shlex
import shutil

import pytest
import yaml
from support import CONFIGS, ROOT, config, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.engine.formulas import budget
from mdpcli.models.registry import MODELS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"(?:as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_examples_run(page, mdp, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    # A table of rewards spares compiling a search for each example's own formulas.
    monkeypatch.setattr(budget, "INTERPRETED_FOR_MONOTONE_SEARCH", budget.MAX_INTERPRETED_ENTRIES)
    shutil.copytree(CONFIGS, "configs")
    for name, language, text in EXAMPLE.findall(page.read_text("utf-8")):
        if language == "yaml":
            assert mdpcli.solve(write(name or "example.yaml", text)).converged
        elif language == "python":
            exec(text, {})
        for line in text.splitlines() * (language == "sh"):
            if line.startswith("mdp "):
                assert (
                    mdp(*shlex.split(line.replace("1..200", "1..3"), comments=True)[1:]).status == 0
                )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text("utf-8").lower()


def test_stated_defaults_are_the_defaults():
    rows = re.findall(
        r"^\| `(\w+)` \| `((?:beta|r): .*?)` \|",
        (ROOT / "docs/models.md").read_text("utf-8"),
        re.MULTILINE,
    )
    assert {name for name, _ in rows} == MODELS.keys() - {"table", "custom"}
    for name, keys in rows:
        assert (
            load_config(config(name, **yaml.safe_load(f"{{{keys}}}"))).key == load_config(name).key
        )
    (_, _, text), *_ = EXAMPLE.findall((ROOT / "docs/configs.md").read_text("utf-8"))
    assert load_config(write("c.yaml", text)).written == load_config("savings").written

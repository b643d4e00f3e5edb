"""Configs as people write them: the same result, or a message that names the cause."""

import json
import random
import re

import pytest
from support import CONFIGS, config, mutated, write

import mdpcli
from mdpcli.config.loading import load_config

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
CLEAN = config(
    "savings", beta=0.96, gamma=2, wealth={"min": -0.25, "size": 100}, income={"rho": 0.5}
)


@pytest.mark.parametrize("seed", range(60))
def test_any_spelling_gives_the_same_config(seed):
    pick = random.Random(seed).choice

    def key(name, *greek):
        return pick([name, name.upper(), name.title(), name.replace("_", "-"), *greek])

    least, size = pick(["-0.25", "−0.25", "-1/4"]), pick(["100", "1e2", "1_00", "100.0"])
    lines = [
        "# coût, à l'année",
        f"{key('model')}:",
        f"  {key('name')}: {pick(['savings', 'Savings', 'SAVINGS'])}   ",
        f"  {key('beta', 'β')}: "
        + pick(["0.96", ".96", "96%", "24/25", "9.6e-1", '"0.96"', "0,96"]),
        pick(["", "  ", "\t", "\t# a note"]),
        f"  {key('gamma', 'γ')}: {pick(['2', '2.', '02', '2e0'])}",
        f"  {key('interest_on')}: {pick(['savings', 'Savings'])}",
        f"  {key('wealth')}: {{{key('min')}: {least}, {key('size')}: {size}}}",
        f"  {key('income')}: {{{key('rho', 'ρ')}: 0.5, {key('n_std')}: 3}}",
    ]
    text = pick(["\n", "\r\n", "\r"]).join(lines)
    encoding = pick(ENCODINGS if not re.search("[βγρ−]", text) else ENCODINGS[:-1])
    assert (
        load_config(write("mes modèles/épargne 1.yaml", text, encoding)).key
        == load_config(CLEAN).key
    )


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("indent", [None, 2, "\t"])
def test_json(encoding, indent):
    assert (
        load_config(write("c.json", json.dumps(CLEAN, indent=indent), encoding)).key
        == load_config(CLEAN).key
    )


def test_anchors_and_merge_keys():
    path = write(
        "c.yaml",
        "model:\n  name: labor_supply\n  preference: &g {min: 0, max: 1, size: 3}\n  wage_shock: "
        "{size: 2, <<: *g}",
    )
    grids = mdpcli.build(path).grids
    assert (grids["preference"].tolist(), grids["wage_shock"].tolist()) == ([0, 0.5, 1], [0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("model: {name: savings, beta: 0,98}", r"line 1: model.beta: inside braces.*0\.98"),
        (
            "model: {name: investment, R: 1.04}",
            "model.R: this model has no gross return `R`; its `r` is the discount",
        ),
        ("model: {name: savings, r: 1.01}", "model.r: `r` is the discount rate.*capital `R`"),
        ("model: {name: savings, beta: 0.9, r: 0.02}", "both set the discount.*capital `R`"),
        (
            "model:\n  name: savings\n  Beta: 0.9\n  β: 0.8",
            "line 4: model.β: means the same as `beta`",
        ),
        ("model:\n  name: savings\n  gamma: no", "line 3: model.gamma: `no` is a yes or no"),
        ("model: {name: savings, beta: null}", "model.beta: this model needs a discount"),
        ("model:\n\tname: savings", "line 2: a tab"),
        ("model:\n  name: savings\n  beta:", "line 3: model.beta: the value is empty"),
        ("model:\n  name: savings\n  wealth:", "line 3: model.wealth: the value is empty"),
        ("model: {name: savings, income: {mean: 0, intercept: 0}}", "`mean` and `intercept`"),
        ("model: {name: savings, wealth: {size:400}}", "a colon and a space"),
        ("model: {name: savings, wealth: {values: [1, 2], size: 2}}", "without mixing"),
        ("model: {name: savings, wealth: {values: [2, 1]}}", "must increase"),
        ("model: {name: savings, income: {values: [1], matrix: [[0.5]]}}", "sum to 0.5"),
        ("model: {name: inventory, demand: {dist: poisson}}", "mean"),
        ("model: savings\nbeta: 0.9", "line 2: beta: belongs under `model:`"),
        ("model: saving", "did you mean `savings`"),
        ("model: savings\nalgorithm: opy", "line 2.*did you mean `opi`"),
        ("model: savings\n---\nmodel: hiring", "second document"),
        ("model: !!python/object/apply:os.getcwd []", "tags are not read"),
        ("model: &m {name: *m}", "needs a finished"),
        ("", "the config is empty"),
        ("\x00\x01\x02\x03", "not a text file"),
    ],
)
def test_what_is_ambiguous_is_named(text, message):
    with pytest.raises(mdpcli.InputError, match=message):
        mdpcli.validate(write("c.yaml", text))


def test_a_rate_beside_a_default_return_is_pointed_out():
    (warning,) = mdpcli.validate(config("savings", r=0.03))["warnings"]
    assert "capital `R`" in warning


def test_mistakes_of_every_section_come_together():
    text = (
        "model: {name: savings, gamma: x, gamma: 1}\nalgorithm: {tol: 0}\nsimulate: {seeds: "
        "1}\noutput: {plots: gif}"
    )
    with pytest.raises(mdpcli.InputError) as refusal:
        mdpcli.build(write("c.yaml", text))
    found = [(mistake.line, mistake.key) for mistake in refusal.value.mistakes]
    assert found == [
        (1, "model.gamma"),
        (1, "model.gamma"),
        (2, "algorithm.tol"),
        (3, "simulate.seeds"),
        (4, "output.plots"),
    ]
    assert "Input should" not in str(refusal.value)


@pytest.mark.parametrize(
    "name",
    ["savings", "inventory", "hiring", "renewal", "labor_supply", "growth", "table", "storage"],
)
def test_damaged_configs_never_give_a_traceback(name):
    lines = (re.sub(r"\s*#.*", "", line) for line in mdpcli.init(name).read_text().splitlines())
    text, rng, refused = "\n".join(filter(None, lines)), random.Random(name), 0
    for _ in range(400):
        try:
            mdpcli.validate(write("c.yaml", mutated(text, rng)))
        except mdpcli.InputError:
            refused += 1
    assert 200 < refused < 400


def test_damaged_custom_configs_never_give_a_traceback():
    text, rng, refused = (
        re.sub(r"#.*", "", (CONFIGS / "custom_hours.yaml").read_text()),
        random.Random(0),
        0,
    )
    for _ in range(1000):
        try:
            load_config(write("c.yaml", mutated(text, rng)))
        except mdpcli.InputError:
            refused += 1
    assert 500 < refused < 1000

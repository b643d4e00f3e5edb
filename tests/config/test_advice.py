"""A message never advises what the user has done already, and its advice can be followed."""

import shutil
from pathlib import Path

import pytest
from support import CONFIGS, write

import mdpcli
from mdpcli.config.loading import load_config
from mdpcli.problems.variations import look_up

CUSTOM = {
    "name": "custom",
    "beta": 0.9,
    "parameters": {"phi": 2},
    "states": {"x": {"range": "0..1"}},
    "actions": {"a": {"range": "0..1"}},
    "reward": "phi * a",
    "next": {"x": "a"},
}


def message_for(config):
    with pytest.raises(mdpcli.InputError) as caught:
        load_config(config)
    (mistake,) = caught.value.mistakes
    return mistake.message


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"phi": 3}, "its key is `model.parameters.phi`"),
        ({"cost": "a"}, "write it as the `reward`, with `objective: min`"),
        ({"cost": "a", "Objective": "min"}, "write it as the `reward`"),
        ({"absorbing": "x"}, "say when the process stops in `ends`"),
        ({"absorbing": "x", "ends": "x == 1"}, "so delete this key"),
    ],
)
def test_advice_on_an_unknown_key_heeds_the_keys_beside_it(keys, advice):
    assert message_for({"model": CUSTOM | keys}).endswith(advice)


def test_an_unknown_that_is_a_parameter_is_given_its_key():
    config = load_config({"model": CUSTOM})
    with pytest.raises(mdpcli.InputError, match=r"its key is `model\.parameters\.phi`"):
        look_up(config, "model.phi")
    assert look_up(config, "model.parameters.phi") == ("model.parameters.phi", 2)


def test_a_stray_key_is_not_sent_where_it_already_is():
    assert "indent it" in message_for({"model": "savings", "beta": 0.9})
    assert "has it already" in message_for({"model": {"name": "savings", "β": 0.8}, "beta": 0.9})


@pytest.mark.parametrize("section", ["sweep:", "sweep: {}", "sweep: [0.9, 0.95]"])
def test_a_sweep_section_is_not_asked_for_twice(mdp, section):
    ran = mdp("sweep", write("c.yaml", f"model: inventory\n{section}\n"))
    assert ran.status == 2 and "line 2: sweep: nothing is varied; give keys" in ran.err


def test_advice_on_resuming_another_model_can_be_followed(mdp):
    for name in ("machine.yaml", "machine.csv"):
        shutil.copy(CONFIGS / name, ".")
    solve = "solve", "machine.yaml", "--out", "o", "--no-plots"
    mdp(*solve)
    other = *solve, "--set", "model.beta=0.5"
    warm_start = "--set", "algorithm.initial=o"

    message = mdp(*other, "--resume").err
    assert "algorithm.initial=o" in message and "`mdp solve o --resume`" in message
    assert mdp("solve", "o", "--resume", "--no-plots").status == 0
    assert "algorithm.initial" not in mdp(*other, "--resume", *warm_start).err
    assert "algorithm.initial" not in mdp(*other, "--resume", "--set", "model.horizon=2").err

    write("machine.csv", Path("machine.csv").read_text().replace(",10\n", ",20\n"))
    ran = mdp("solve", "o", "--resume")
    assert ran.status == 2 and "leave out --resume" in ran.err and "mdp solve" not in ran.err
    assert mdp(*other, *warm_start).status == 0

"""A user's labels replace the names that a text was built from, wherever the text goes."""

import json
import pickle

import numpy as np
import pytest
from support import config

import mdpcli
from mdpcli.reporting.labels import (
    Name,
    Phrase,
    apply_labels,
    label_chart,
    name_in_words,
    text_from_json,
    text_to_json,
)
from mdpcli.results.writers import as_bytes, npz_file
from mdpcli.sweeps.presentation import curves_of, overlay_charts, point_label

COIN = {"values": [-1, 1]}
PATIENT = {
    "beta": 0.9,
    "horizon": 2,
    "states": {"x": "0..3", "health": ["good", "ill"]},
    "shocks": {"a": COIN, "b": COIN},
    "actions": {"c": ["rest", "work"]},
    "reward": "x - 1.5 - (health == ill) if c == work else 0",
    "next": {"x": "x", "health": "health"},
}


def solve_patient(**output):
    return mdpcli.solve(config("custom", **PATIENT) | {"output": output})


@pytest.mark.parametrize(
    "copy",
    [
        lambda text: text,
        lambda text: pickle.loads(pickle.dumps(text)),
        lambda text: text_from_json(json.loads(json.dumps(text_to_json(text)))),
    ],
)
def test_only_names_are_replaced(copy):
    text = copy(Phrase("at", " ", Name("at"), " ", "1", ", ", name_in_words("next_k_mean")))
    assert text == "at at 1, next k mean"
    assert apply_labels(text, {"at": "Age", "1": "One", "k": "K"}) == "at Age 1, next K mean"
    assert apply_labels(text, {"k": "K", "next k": "Saved"}) == "at at 1, Saved mean"


def test_every_name_in_the_start_is_labelled():
    solution = solve_patient(labels={"good": "Well", "b": "Luck"})
    start = "x 0, health Well, a and Luck drawn at random"
    assert solution.summary["answer"][-1].startswith(f"Starting from {start}, the value")
    assert mdpcli.simulate(solution, paths=1).summary["start"] == start


def test_a_title_has_the_thresholds_and_then_the_slice():
    labels = {"work": "Toil", "ill": "Sick"}
    figure = {"series": "c", "x": "x", "at": {"health": "ill", "a": 1, "b": 1}}
    chart = solve_patient(labels=labels, figures={"mine": figure}).charts()[-1]
    (panel,) = label_chart(chart, labels).panels
    assert panel.title == "Toil from 3, at health Sick, a 1, b 1, date 0"


def test_a_sweeps_stored_curves_keep_their_names(tmp_path):
    simulation = mdpcli.simulate(mdpcli.solve(config("savings", wealth={"size": 12})), 5)
    (tmp_path / "curves.npz").write_bytes(as_bytes(npz_file(curves_of(simulation))))
    with np.load(tmp_path / "curves.npz") as stored:
        curves = dict(stored)

    def policy_texts():
        chart = overlay_charts({point_label({"model.beta": 0.98}): curves})[0]
        (panel,) = label_chart(chart, {"wealth": "W", "income": "Y", "beta": "Patience"}).panels
        return panel.x_label, panel.y_label, panel.title, panel.lines[0].label

    assert policy_texts() == ("W", "next W", "at Y 1", "Patience = 0.98")
    del curves["phrases"]  # as in older results
    assert policy_texts() == ("W", "next wealth", "at income 1", "Patience = 0.98")

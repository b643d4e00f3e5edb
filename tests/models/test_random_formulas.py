"""Random models in formulas, against a reader that shares nothing with the compiler."""

import re
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import random_formulas
from formula_reader import Reader

import mdpcli
from mdpcli.engine.formulas import budget

SEEDS = {
    "general": [
        *(7, 9, 94, 104, 112, 115, 123, 142, 143, 146, 149),
        *(158, 160, 162, 166, 235, 236, 255, 262, 315, 320, 325),
    ],
    "savings": [3, 5, 12, 15, 54],
    "adjustment": [2, 8, 20, 21, 40, 51],
    "inaction": [3, 4, 9, 41],
    "portfolio": [0, 2, 31],
    "learning": [0, 1, 253],
    "discounting": [3, 8, 14, 21],
    "returns": [4, 19, 23, 29, 30, 39],
    "dependent": [0, 2, 3, 7, 11, 14, 15, 17, 19, 28],
}
CASES = [(family, seed) for family, seeds in SEEDS.items() for seed in seeds]
TASTE_CASES = [
    *(("general", 2), ("general", 5), ("savings", 3), ("adjustment", 2), ("adjustment", 5)),
    *(("inaction", 3), ("portfolio", 2), ("learning", 1)),
]
FORMS = ("value", "expected_value", "q_factor")
ROUNDING = 1e-12  # of the reader's own sums, relative to the values
PATHS = 1000

pytestmark = pytest.mark.usefixtures("eager_planner")


@cache
def read(family, seed):
    config = getattr(random_formulas, family)(seed)
    return config, Reader(config["model"])


def assert_close(found, wanted, slack=0.0):
    scale = 1 + np.abs(wanted, where=np.isfinite(wanted), out=np.zeros(np.shape(wanted))).max()
    np.testing.assert_allclose(np.ravel(found), np.ravel(wanted), 0, slack + ROUNDING * scale)


def as_stored(config, reader, flat, mean=True):
    """By date, and averaged or summed over the IID shocks if the config says so."""
    array = flat.reshape(-1, *reader.shape)
    if config.get("output", {}).get("average_iid"):
        for at, name in reversed(list(enumerate(reader.grids, 1))):
            if name in reader.chains and not {"rho", "matrix"} & {*reader.model["shocks"][name]}:
                probs, array = reader.chains[name][0], np.moveaxis(array, at, -1)
                array = array[..., probs > 0] @ probs[probs > 0] if mean else array.sum(axis=-1)
    return array if reader.horizon else array[0]


def choices_of(solution, reader):
    """The probability of each action, by date and state."""
    if reader.taste_action:
        return mixed_choices_of(solution, reader)
    if "policy" in solution:
        chosen = solution.choice_probabilities if reader.taste else solution.policy
    else:
        operators = map(solution.policy_operator, range(reader.horizon or 1))
        chosen = np.array([solution.problem.space.unflatten(T.choice) for T in operators])
    chosen = chosen.reshape(reader.horizon or 1, reader.size, -1)
    return chosen if reader.taste else 1.0 * (chosen == np.arange(reader.actions))


def mixed_choices_of(solution, reader):
    """The same, where each value of one action comes with its own choice of the others."""
    if "policy" in solution:
        chances, actions = solution.choice_probabilities, solution["conditional_policy"]
    else:
        operators = map(solution.policy_operator, range(reader.horizon or 1))
        mixed = np.array([solution.problem.space.unflatten(T.choice) for T in operators])
        chances, actions = mixed["probability"], mixed["action"]
    chosen = (chances[..., None] * (actions[..., None] == np.arange(reader.actions))).sum(axis=-2)
    return chosen.reshape(reader.horizon or 1, reader.size, -1)


def check_operators(mdp, reader, exact, rng):
    for date in range(reader.horizon or 1):
        for scale in (0.1, 1, 10):
            v = np.where(np.isfinite(exact[date + 1]), rng.normal(0, scale, reader.size), -np.inf)
            q, given = reader.q_factor(v, date), reader.sign * v.reshape(reader.shape)
            assert_close(reader.sign * mdp.bellman(given, date=date), reader.bellman(v, date))
            assert_close(reader.sign * mdp.q_factor(given, date=date), q)
            policy = mdp.greedy(given, date=date).ravel()
            assert_close(q[np.arange(reader.size), policy], q.max(axis=1))
            assert ((policy == -1) == np.isinf(exact[date])).all()


def check_algorithms(config, reader, exact):
    mdp, wanted = mdpcli.build(config), reader.sign * as_stored(config, reader, exact)
    runs = [{"name": name, "form": form} for name in ("vfi", "opi", "hpi") for form in FORMS]
    runs += [{"name": "auto"}] + [{"name": "lp"}] * (not reader.taste)
    runs += [run | {"max_iter": 1 + k % 2} for k, run in enumerate(runs)]
    for run in [{"form": form} for form in FORMS] if reader.horizon else runs:
        if run.get("form", "value") != "value" and config.get("output", {}).get("average_iid"):
            continue
        solution = mdpcli.solve(mdp, run)
        assert solution.converged or "max_iter" in run, run
        assert_close(solution.value, wanted, solution.error_bound)


def check_evaluation(config, reader, exact, rng):
    dates = range(reader.horizon or 1)
    allowed = np.array([np.isfinite(reader.q_factor(exact[t + 1], t)) for t in dates])
    policy = np.where(allowed.any(axis=2), (allowed * rng.random(allowed.shape)).argmax(axis=2), -1)
    wanted = reader.policy_values(1.0 * (policy[..., None] == np.arange(reader.actions)))
    wanted = as_stored(config, reader, np.where(np.isfinite(exact), wanted, -np.inf))
    policy = policy.reshape(-1, *reader.shape)
    found = mdpcli.evaluate(config, policy if reader.horizon else policy[0])
    assert_close(reader.sign * found.value, wanted, 1e-9)


def check_moments(found, reader, joint):
    """`joint` holds the mass on each pair, for some dates."""
    rows = [
        (t, pair, mass.flat[pair] * chance, outcome)
        for t, mass in joint.items()
        for pair in np.flatnonzero(mass > 0)
        for chance, outcome, _ in reader.outcomes[t][pair]
    ]
    weights = np.array([weight for _, _, weight, _ in rows])
    for name in reader.series[0]:
        values = np.array(
            [outcome.get(name, reader.series[t][name].flat[pair]) for t, pair, _, outcome in rows]
        )
        if values.dtype.kind == "U":
            for label in set(values):
                share = np.average(values == label, weights=weights)
                assert_close(found[name]["shares"].get(label, 0), share, 1e-8)
        else:
            mean = np.average(values, weights=weights)
            assert found[name]["mean"] == pytest.approx(mean, 1e-8, 1e-8), name
            variance = np.average((values - mean) ** 2, weights=weights)
            assert found[name]["sd"] ** 2 == pytest.approx(variance, 1e-8, 1e-8), name


def check_paths(simulation, reader, choices, masses):
    there = ~np.isnan(simulation["reward"])
    assert (there[:, 1:] <= there[:, :-1]).all()
    for series in simulation.paths.values():
        assert ((series != "" if series.dtype.kind == "U" else ~np.isnan(series)) == there).all()
    for period, present in enumerate(there.T):
        date = period if reader.horizon else 0
        series, pairs = reader.series[date], np.ones((present.sum(), reader.R[0].size), bool)
        for name in (*reader.grids, *reader.choices):
            seen, points = simulation[name][present, period, None], series[name].ravel()
            pairs &= seen == points if points.dtype.kind == "U" else np.abs(seen - points) < 1e-9
        odds = (masses[period][:, None] * choices[date]).ravel()
        counts, odds = (
            np.append(pairs.sum(axis=0), (~present).sum()),
            np.append(odds, 1 - odds.sum()),
        )
        assert counts.sum() == PATHS and not counts[odds < 1e-12].any()
        assert (np.abs(counts - PATHS * odds) <= 5 * np.sqrt(PATHS * np.abs(odds)) + 3).all()
        check_outcomes(simulation, reader, period, np.flatnonzero(present), pairs.argmax(axis=1))


def check_outcomes(simulation, reader, period, paths, pairs):
    """Each path's reward and definitions are those of one outcome, which allows its next state."""
    names, states = ["reward", *reader.model["define"]], list(reader.model.get("states", {}))
    is_last = period + 1 == simulation["reward"].shape[1]
    for path, pair in zip(paths[:60], pairs[:60], strict=True):
        landings = [
            landing
            for _, values, landing in reader.outcomes[period if reader.horizon else 0][pair]
            if all(
                abs(simulation[name][path, period] - values[name])
                <= ROUNDING * (1 + abs(values[name]))
                for name in names
            )
        ]
        assert landings
        if is_last:
            continue
        if np.isnan(simulation["reward"][path, period + 1]):
            assert any(landing.sum() < 1 - ROUNDING for landing in landings)
        else:
            point = tuple(
                index_in(reader.grids[n], simulation[n][path, period + 1]) for n in states
            )
            assert any(landing[point] > 0 for landing in landings)


def index_in(grid, value):
    if isinstance(value, str):
        return list(grid).index(value)
    return int(np.abs(np.array(grid, float) - value).argmin())


def check_simulation(config, reader, exact, folder):
    solution = mdpcli.solve(config, {"tol": 1e-9})
    loaded = mdpcli.load(solution.save(folder))
    np.testing.assert_array_equal(loaded.value, solution.value)
    choices, start = choices_of(loaded, reader), reader.start(config["simulate"]["initial"])
    for date, choice in enumerate(choices):
        q, alive = reader.q_factor(exact[date + 1], date), np.isfinite(exact[date])
        gaps = q[alive] - exact[date][alive, None]
        if reader.taste_action:
            best, options = reader.by_option(gaps), reader.option_of_action()
            by_option = choice[alive] @ (options[:, None] == np.arange(best.shape[1]))
            assert_close(by_option, np.exp(best / reader.taste), 1e-7)
            assert (gaps > best[:, options] - 1e-8)[choice[alive] > 0].all()
        elif reader.taste:
            assert_close(choice[alive], np.exp(gaps / reader.taste), 1e-7)
        else:
            assert (gaps[choice[alive] > 0] > -1e-8).all()
    if start @ np.isinf(exact[0]):
        with pytest.raises(mdpcli.InputError, match="dead end"):
            mdpcli.simulate(loaded)
        return
    simulation = mdpcli.simulate(loaded, 4, PATHS, 1)
    summary, masses = simulation.summary, reader.masses(choices, start, reader.horizon or 4)
    check_paths(simulation, reader, choices, masses)
    if reader.horizon:
        surviving = masses.sum(axis=1)
        mass, lifetime = masses / np.where(surviving, surviving, 1)[:, None], surviving[:-1].sum()
        joint = {date: masses[date][:, None] * choice for date, choice in enumerate(choices)}
        check_moments(summary["all_dates"], reader, joint)
        assert_close(summary.get("surviving", np.ones(len(masses))), surviving)
    else:
        mass, lifetime = reader.stationary(choices[0], start)
        check_moments(summary["stationary"], reader, {0: mass[:, None] * choices[0]})
    assert_close(simulation.distribution.shaped, as_stored(config, reader, mass, False), 1e-9)
    if "ends" in reader.model:
        assert summary["lifetime"] == pytest.approx(lifetime, 1e-8)


def check(config, reader, folder):
    exact, rng = reader.values(), np.random.default_rng(0)
    is_stuck = any(np.isinf(R).all(axis=1).any() for R in reader.R)
    if np.isinf(exact[0]).all() or (is_stuck and "dead_ends" not in reader.model):
        with pytest.raises(mdpcli.InputError, match=r"feasible|dead end"):
            mdpcli.solve(config)
        return
    for search in ("auto", "full"):
        mdp = mdpcli.build(config | {"algorithm": {"search": search}})
        check_operators(mdp, reader, exact, rng)
        solution = mdpcli.solve(mdp)
        wanted = reader.sign * as_stored(config, reader, exact)
        assert_close(solution.value, wanted, solution.error_bound)
    check_algorithms(config, reader, exact)
    if reader.taste_action:
        followed = mdpcli.evaluate(config, mdpcli.solve(config, {"tol": 1e-9}))
        assert_close(followed.value, wanted, 1e-8)
    if not reader.taste:
        check_evaluation(config, reader, exact, rng)
    check_simulation(config, reader, exact, folder)


@pytest.mark.parametrize(("family", "seed"), CASES)
def test_the_compiler_agrees_with_the_reader(family, seed, tmp_path):
    check(*read(family, seed), tmp_path / "result")


@pytest.mark.parametrize(
    ("family", "seed", "limit", "structure"),
    [
        ("savings", 15, "INTERPRETED_FOR_MONOTONE_SEARCH", "monotone search"),
        ("portfolio", 0, "INTERPRETED_FOR_MONOTONE_SEARCH", "sorted by cash and cost"),
        ("general", 13, "ENTRIES", "pair by pair"),
    ],
)
def test_generated_code_agrees_too(family, seed, limit, structure, tmp_path, monkeypatch):
    monkeypatch.setattr(budget, limit, 0)
    config, reader = read(family, seed)
    solution = mdpcli.solve(config)
    assert structure in solution.summary["structure"]
    operator = solution.problem.operator
    rewards = operator._rewards if "pair" in structure else operator.plan.steps[0].rewards
    assert not rewards.is_table
    check(config, reader, tmp_path / "result")


@pytest.mark.parametrize(("family", "seed"), TASTE_CASES)
def test_a_taste_shock_on_one_action_agrees_with_the_reader(family, seed, tmp_path):
    config = random_formulas.with_taste_on_one_action(family, seed)
    check(config, Reader(config["model"]), tmp_path / "result")


def test_the_seeds_reach_every_structure():
    found = set()
    for case in CASES:
        with suppress(mdpcli.InputError):
            structure = mdpcli.solve(read(*case)[0]).summary["structure"]
            found.update(re.sub(r"\d+", "N", structure).split(", "))
    assert found >= {
        *("expectations once a step", "expectations once a step over N post-decision states"),
        *("independent moves one at a time", "noises drawn in turn", "full search"),
        *("static actions maximised out", "monotone search", "verified at every pair"),
        *("verified from the reward's form", "for each value of the other actions"),
        *("avoiding dead ends", "log-sum-exp over all actions", "split into N branches"),
        *("sorted by cash and cost", "future-only actions first", "one best move for many states"),
        "linear moves left unlisted",
    }


FEATURES = [
    *(r"'-?\d\.\.\d'", r"'0\.\.K'", r"'max': '3\*step'", r"'x': \[0, 0.1", "'refine'", "'power'"),
    *("'m': 'busy if", r"'d': \['stay'", "'rain'", "'hit'", "'custom', (?!.*'states')", "'rho'"),
    *(rf"'over': \[[^]]*'{axis}'" for axis in ("[xym]", "[zeg]", "[abd]")),
    r"'[pq]': \[|'over': \[[^]]*'t'",
    *(f"'dist': '{name}'" for name in ("normal", "lognormal", "uniform", "beta", "bernoulli")),
    *(f"'dist': '{name}'" for name in ("binomial", "poisson", "geometric")),
    *(
        r"'p': '",
        r"'values': \['[^']* \+ 0'",
        r"'probs': \['",
        " % ",
        "round",
        "floor",
        "ceil",
        "next_x",
    ),
    *(r"'x': '[^']*(u\b[^']*v\b|v\b[^']*u\b)", r"'x': '[^']*\b[uv] if"),
    *(r"'ends': '\([^.]* [=!]= [a-z]", r"'ends': 0.2", r"'ends': '[^']*\b[uvkn]\b", "'objective'"),
    *("'dead_ends'", r"'formula': '[^']*inf'", "'taste_shock'", "'average_iid': True"),
    *("'stationary'", r"'initial': .*'probs'", r"'initial': \{'x': \d"),
]


def test_the_seeds_reach_every_feature():
    texts = [str(read(*case)[0]) for case in CASES]
    assert [f for f in FEATURES if not any(re.search(f, text) for text in texts)] == []

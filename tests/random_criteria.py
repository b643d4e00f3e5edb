"""Seeded small problems under each criterion, and their answers in extended precision.

Rewards are few whole numbers and most rows are certain, which makes ties, free loops, periodic
chains and several recurrent classes common. Run this file for a thousand of each.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np
import pytest

import mdpcli

CRITERIA = ["moving", "episodic", "average", "risk", "epstein_zin"]
WIDE = np.longdouble
SLACK = 1e3 * float(np.finfo(WIDE).eps)  # the reference's own error, relative to its values


@dataclass
class Case:
    model: dict
    R: np.ndarray  # (state, action)
    P: np.ndarray  # (state, action, state); what a row lacks is the chance of ending
    discount: np.ndarray


def _rows(rng, shape, size):
    draws = rng.choice([1, 1, 2, 4], shape)
    chances = np.full(size, 1 / size)
    return rng.multinomial(draws, chances) / draws[..., None]


def random_case(criterion, seed):
    rng = np.random.default_rng([CRITERIA.index(criterion), seed])
    is_table = criterion in ("episodic", "average", "risk") and seed % 2
    chain = 1 if is_table else int(rng.integers(1, 3))
    size, actions = int(rng.integers(2, 1 + 6 // chain)), int(rng.integers(2, 4))
    shape, sign = (size, chain, actions), 1
    R = rng.integers(-2, 3, shape) * rng.choice([1, 1, 0.1, 1000])
    moves, shock = _rows(rng, shape, size), _rows(rng, (chain,), chain)
    ends, discount = np.zeros(shape), np.full(shape, rng.choice([0.5, 0.9, 0.97]))
    keys = {"beta": discount.flat[0]}
    if criterion in ("episodic", "moving", "risk") and (criterion == "episodic" or seed % 3):
        ends = rng.choice([0, 0, 0, 0.25, 1], shape)
    if criterion == "moving":
        discount, keys = rng.choice([0, 0.5, 0.9, 0.99, 1, 1.25], shape), {"beta": "discount"}
    elif criterion == "episodic":
        discount, keys = np.ones(shape), {"beta": 1}
        if seed % 4:  # loops cost, or pay and cost the same
            potential = rng.integers(-2, 3, size) * rng.choice([0, 1, 0.125])
            free = potential[:, None, None] - moves @ potential
            R = np.where(ends > 0, R, free - rng.choice([0, 0, 1], shape))
    elif criterion == "average":
        discount, keys = np.ones(shape), {"criterion": "average"}
    elif criterion == "risk":
        keys["risk_sensitivity"] = rng.choice([-300, -2, -0.1, -1e-9, 0.3, 5])
    else:
        R = rng.choice([0.05, 1, 1, 2, 7], shape) * rng.choice([1, 1e-3, 100])
        utility = {
            "ies": rng.choice([0.2, 0.5, 1, 1.5, 4]),
            "risk_aversion": rng.choice([0, 1, 2, 30]),
        }
        keys["epstein_zin"] = utility
    if criterion != "epstein_zin" and seed % 5 == 0:
        keys["objective"], sign = "min", -1
    allowed = rng.random(shape) < 0.85
    allowed[..., 0] |= ~allowed.any(axis=2)
    P = np.einsum("szat,zy,sza->szaty", moves, shock, 1 - ends).reshape(size * chain, actions, -1)
    barred = np.where(allowed, R, -np.inf).reshape(-1, actions)
    if is_table:
        model = {"name": "table", "R": sign * barred, "Q": P}
        if ends.any():
            P = np.pad(np.dstack([P, 1 - P.sum(axis=2)]), [(0, 1), (0, 0), (0, 0)])
            P[-1, :, -1], barred = 1, np.vstack([barred, np.zeros(actions)])
            model |= {"R": sign * barred, "Q": P.copy(), "absorbing": [size]}
            P[-1], discount = 0, np.full(barred.shape, discount.flat[0])
        return Case(model | keys, barred, P, discount.reshape(barred.shape))
    given = {"pay": sign * R, "allowed": allowed, "stop": ends, "discount": discount}
    given |= {f"p{k}": moves[..., k] for k in range(size)}
    model = {
        "name": "custom",
        "parameters": {n: {"over": ["s", "z", "a"], "values": 1.0 * x} for n, x in given.items()},
        "states": {"s": f"0..{size - 1}"},
        "shocks": {"z": {"values": list(range(chain)), "matrix": shock}},
        "actions": {"a": f"0..{actions - 1}"},
        "noise": {"to": {"values": list(range(size)), "probs": [f"p{k}" for k in range(size)]}},
        **{"feasible": "allowed > 0", "reward": "pay", "next": {"s": "to"}},
        **({"ends": "stop"} if ends.any() or criterion == "episodic" else {}),
    }
    return Case(model | keys, barred, P, discount.reshape(barred.shape))


def _sums(A, r, doublings):
    """The sum of `A^k r` over k below 2^doublings, and the next power of A."""
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(doublings):
            r, A = r + np.einsum("pst,pt->ps", A, r), A @ A
    return r, A


def _gains(P, r):
    limit = (P + np.eye(P.shape[1])) / 2
    for _ in range(20):
        limit = limit @ limit
    return np.einsum("pst,pt->ps", limit, r)


def _equivalent(P, x, theta):
    if theta == 0:
        return P @ x
    P, x = np.dstack([P, 1 - P.sum(axis=2)]), np.append(x, 0)
    exponents = np.where(P > 0, theta * x, -np.inf)
    top = exponents.max(axis=2, keepdims=True)
    return (top[..., 0] + np.log1p((P * np.expm1(exponents - top)).sum(axis=2))) / theta


def recursive_step(case, v):
    """The Q-factors under either preference."""
    R, P, beta = case.R.astype(WIDE), case.P.astype(WIDE), WIDE(case.discount.flat[0])
    if "risk_sensitivity" in case.model:
        return R + beta * _equivalent(P, v, WIDE(case.model["risk_sensitivity"]))
    utility, c = case.model["epstein_zin"], np.where(R > 0, R, 1)
    p = 1 - 1 / WIDE(utility["ies"])
    later = np.exp(_equivalent(P, np.log(v), 1 - WIDE(utility["risk_aversion"])))
    q = ((1 - beta) * c**p + beta * later**p) ** (1 / p) if p else c ** (1 - beta) * later**beta
    return np.where(R > 0, q, -np.inf)


def answer(criterion, case):
    """The best value, or each state's best gain; or the words of the refusal that is due."""
    if criterion in ("risk", "epstein_zin"):
        v = np.ones(len(case.R), WIDE)
        for _ in range(6000):
            v, before = recursive_step(case, v).max(axis=1), v
            if np.abs(v - before).max() <= SLACK / 300 * np.abs(v).max():
                break
        return v
    policies = np.array(list(product(*(np.flatnonzero(row > -np.inf) for row in case.R))))
    pairs = np.arange(len(case.R)), policies
    r, P = case.R[pairs].astype(WIDE), case.P[pairs].astype(WIDE)
    if criterion == "average":
        gain = _gains(P, r).max(axis=0)
        return gain if np.ptp(gain) < 1e-9 else "differs between states"
    values, rest = _sums(case.discount[pairs][..., None] * P, r, 24)
    dies_out = rest.max(axis=(1, 2)) < 1e-30
    if criterion == "moving":
        return values.max(axis=0) if dies_out.all() else "must die out"
    if not dies_out.any():
        return "can never end|a way to end"
    return "gains something" if _gains(P, r).max() > 1e-9 else values[dies_out].max(axis=0)


def check(criterion, seed):
    """Says what kind of case it was."""
    case = random_case(criterion, seed)
    exact, config = answer(criterion, case), {"model": case.model}
    names = ["auto", "vfi", "opi", "hpi", "lp"][: 4 if criterion in CRITERIA[3:] else 5]
    if isinstance(exact, str):
        for name in names:
            with pytest.raises(mdpcli.InputError, match=exact):
                mdpcli.solve(config, {"name": name, "max_iter": 5000})
        return "refused"
    mdp, sign = mdpcli.build(config), -1 if "objective" in case.model else 1
    slack = SLACK * float(np.abs(exact).max() + 1e-9) + 1e-11 * (criterion == "average") * abs(
        exact[0]
    )
    start = np.random.default_rng(seed).uniform(0.1, 9, mdp.shape)
    for name, most in product(names, (10**5, 1 + seed % 4)):
        settings = {"name": name, "max_iter": most, "m": 7, "initial": start if seed % 3 else 0}
        solution = mdpcli.solve(mdp, settings)
        found = sign * np.ravel(solution.summary.get("gain", solution.value))
        assert np.abs(found - exact).max() <= solution.error_bound + slack, (name, most)
        if most > 4:
            assert solution.converged and solution.error_bound <= 1e-5, name
            loss = mdpcli.evaluate(mdp, solution.policy).summary["max_loss"]
            assert loss <= (1e-3 if name in ("vfi", "opi") else 2e-5), name
    return "solved"


if __name__ == "__main__":
    for criterion in sys.argv[1:] or CRITERIA:
        print(criterion, dict(Counter(check(criterion, seed) for seed in range(1000))))

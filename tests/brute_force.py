"""The models as dense tables, straight from their equations, and a plain solver for them.

Nothing here comes from mdpcli.
"""

import math
from decimal import Decimal
from itertools import product

import numpy as np
import quantecon


def _to_decimals(array):
    """Return the same numbers as Decimals, whose arithmetic has 28 digits on every machine.

    NumPy's `longdouble` would not do: on Windows, and on Macs with ARM, it is only a double.
    """
    return np.frompyfunc(Decimal, 1, 1)(array)


class _PreciseTables:
    """Rewards R[s, a] and probabilities Q[s, a, s'] as Decimals. Each row of Q sums to 1 or 0."""

    def __init__(self, R, Q, beta):
        self.R = _to_decimals(R)
        self.beta = Decimal(beta)
        # Decimals are slow, so only the probabilities above 0 are kept, each with its s, a and s'.
        self.states, self.actions, self.targets = np.nonzero(Q)
        weights = _to_decimals(Q[self.states, self.actions, self.targets])
        totals = np.full(R.shape, Decimal(0))
        np.add.at(totals, (self.states, self.actions), weights)
        self.probabilities = weights / totals[self.states, self.actions]

    def q_factors(self, v):
        """Return R + beta Q v, of shape (states, actions)."""
        expected = np.full(self.R.shape, Decimal(0))
        np.add.at(expected, (self.states, self.actions), self.probabilities * v[self.targets])
        return self.R + self.beta * expected

    def policy_step(self, policy, v):
        """Return each state's Q-factor for the action that the policy takes there."""
        taken = self.actions == policy[self.states]
        expected = np.full(len(v), Decimal(0))
        np.add.at(expected, self.states[taken], self.probabilities[taken] * v[self.targets[taken]])
        return self.R[np.arange(len(v)), policy] + self.beta * expected


def _rescaled(Q):
    return Q / np.maximum(Q.sum(axis=-1, keepdims=True), 1e-300)


def _newton_step(v, image, P, beta):
    """Return a better `v`, given its image under an operator whose Jacobian is `beta P`.

    Only the residual needs Decimals. The correction is so small that doubles are enough for it.
    """
    residual = (image - v).astype(float)
    return v + _to_decimals(np.linalg.solve(np.eye(len(v)) - beta * P, residual))


def solve(R, Q, beta):
    """Policy iteration, refined in extended precision so that a tight bound can be tested."""
    precise = _PreciseTables(R, Q, beta)
    states, policy = np.arange(len(R)), R.argmax(axis=1)
    while True:
        P = _rescaled(Q[states, policy])
        v = np.full(len(R), Decimal(0))
        for _ in range(3):
            v = _newton_step(v, precise.policy_step(policy, v), P, beta)
        q = precise.q_factors(v)
        better = q.max(axis=1) > q[states, policy] + Decimal("1e-15") * np.abs(v)
        if not better.any():
            return v.astype(float), policy
        policy = np.where(better, q.argmax(axis=1), policy)


def bellman(R, Q, beta, v, taste=0.0):
    q = R + beta * (Q @ v)
    best = q.max(axis=1)
    return best + taste * np.log(np.exp((q - best[:, None]) / taste).sum(axis=1)) if taste else best


def refine_smooth(R, Q, beta, v):
    """A Newton step in extended precision, for taste shocks of scale 1."""
    v = _to_decimals(v)
    q = _PreciseTables(R, Q, beta).q_factors(v)
    weights = np.exp(q)  # which cannot overflow, as a Decimal's exponent has six digits
    totals = weights.sum(axis=1)
    image = np.array([total.ln() for total in totals])
    choice_probabilities = (weights / totals[:, None]).astype(float)
    P = np.einsum("sa,sat->st", choice_probabilities, _rescaled(Q))
    return _newton_step(v, image, P, beta).astype(float)


def grid(part):
    if "values" in part:
        return np.array(part["values"], float)
    steps = np.linspace(0, 1, part["size"]) ** part.get("power", 1)
    return part["min"] + (part["max"] - part["min"]) * steps


def chain(part, transform=lambda z: z):
    if "values" in part:
        return np.array(part["values"]), np.array(part["matrix"])
    size, rho, nu = part["size"], part["rho"], part["nu"]
    intercept = part["mean"] * (1 - rho) if "mean" in part else part["intercept"]
    if part["method"] == "rouwenhorst":
        found = quantecon.rouwenhorst(size, rho, nu, intercept)
    else:
        found = quantecon.tauchen(size, rho, nu, intercept, part["n_std"])
    return transform(found.state_values), found.P


def iid(part):
    values = grid(part)
    return values, np.tile(
        part.get("probs", np.full(len(values), 1 / len(values))), (len(values), 1)
    )


def demand(part):
    if "probs" in part:
        return part["probs"]
    if part["dist"] == "geometric":
        return [(1 - part["p"]) ** d * part["p"] for d in range(200)]
    return [math.exp(-part["mean"]) * part["mean"] ** d / math.factorial(d) for d in range(100)]


def utility(c, gamma):
    if c < 0 or (c == 0 and gamma >= 1):
        return -np.inf
    return math.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma)


def tabulate(points, shocks, actions, reward, moves):
    """From `reward(x, a, *shocks)`, and `moves(i, j)`, which lists (next index, probability)."""
    joint = np.ones((1, 1))
    for _, matrix in shocks:
        joint = np.kron(joint, matrix)
    draws = list(product(*(values for values, _ in shocks)))
    R = np.empty((len(points), len(draws), len(actions)))
    Q = np.zeros((*R.shape, len(points), len(draws)))
    for (i, x), (k, z), (j, a) in product(enumerate(points), enumerate(draws), enumerate(actions)):
        R[i, k, j] = reward(x, a, *z)
        for target, probability in moves(i, j) if R[i, k, j] > -np.inf else [(0, 1)]:
            Q[i, k, j, target] += probability * joint[k]
    return R.reshape(-1, len(actions)), Q.reshape(-1, len(actions), len(points) * len(draws))


def _choice(points, shocks, reward):
    return tabulate(points, shocks, points, reward, lambda i, j: [(j, 1)])


def tables(m):
    """R[s, a] and Q[s, a, s'] of a model section that gives every key."""

    def spent(w, saved, y):
        c = m["R"] * w + y - saved if m["interest_on"] == "wealth" else w + y - saved / m["R"]
        return utility(c, m["gamma"])

    match m["name"]:
        case "savings":
            return _choice(grid(m["wealth"]), [chain(m["income"], np.exp)], spent)
        case "cake_eating":
            return _choice(grid(m["wealth"]), [], lambda w, saved: spent(w, saved, 0))
        case "transient_persistent":
            shocks = [chain(m["persistent"], np.exp), iid(m["transient"])]
            return _choice(grid(m["wealth"]), shocks, lambda w, saved, z, e: spent(w, saved, z + e))
        case "stochastic_returns":
            shocks = [chain(m["income"], np.exp), iid(m["returns"])]
            return _choice(
                grid(m["wealth"]),
                shocks,
                lambda w, saved, y, eta: utility(w + y - saved / eta, m["gamma"]),
            )
        case "growth":
            return _choice(
                grid(m["capital"]),
                [chain(m["productivity"], np.exp)],
                lambda k, new, z: utility(
                    z * k ** m["alpha"] + (1 - m["delta"]) * k - new, m["gamma"]
                ),
            )
        case "investment":
            return _choice(
                grid(m["output"]),
                [chain(m["shock"])],
                lambda y, new, z: (
                    (m["a0"] - m["a1"] * y + z - m["c"]) * y - m["gamma"] * (new - y) ** 2
                ),
            )
        case "hiring":
            return _choice(
                grid(m["labor"]),
                [chain(m["productivity"])],
                lambda n, new, z: (
                    m["p"] * z * n ** m["alpha"] - m["w"] * n - m["kappa"] * (new != n)
                ),
            )
        case "inventory":
            pmf, stock = list(enumerate(demand(m["demand"]))), range(m["K"] + 1)

            def profit(x, a):
                sales = sum(min(x, d) * p for d, p in pmf)
                return sales - m["c"] * a - m["kappa"] * (a > 0) if x + a <= m["K"] else -np.inf

            return tabulate(
                stock, [], stock, profit, lambda x, a: [(max(x - d, 0) + a, p) for d, p in pmf]
            )
        case "storage":
            return tabulate(
                range(m["M"] + m["B"] + 1),
                [],
                range(m["M"] + 1),
                lambda s, a: (s - a) ** m["alpha"] if a <= s else -np.inf,
                lambda s, a: [(a + u, 1 / (m["B"] + 1)) for u in range(m["B"] + 1)],
            )
        case "renewal":

            def driven(x, replaced):
                if replaced and m["after_replacement"] == "new":
                    return [(0, 1)]
                return [
                    (min(x * (not replaced) + k, m["size"] - 1), p)
                    for k, p in enumerate(m["increments"])
                ]

            return tabulate(
                range(m["size"]),
                [],
                range(2),
                lambda x, a: -m["replacement_cost"] if a else -m["maintenance_cost"] * x,
                driven,
            )
        case "job_search":
            wages, offers = chain(m["wage"], np.exp)
            count = len(wages)

            def next_offer(state, works):
                ends = m["separation"] if works else 1
                return [*enumerate(ends * offers[state % count]), (count + state % count, 1 - ends)]

            def pay(state, works):
                return wages[state % count] if works else m["c"] if state < count else -np.inf

            return tabulate(range(2 * count), [], range(2), pay, next_offer)
        case "labor_supply":
            top, n = m["experience"]["max"], m["children"]

            def earned(h, works, f, xi, eta):
                return (
                    f + m["gamma"] * h + eta - m["childcare"] * n
                    if works
                    else f + m["alpha"] * n + xi
                )

            shocks = [chain(m["income"], np.exp), iid(m["preference"]), iid(m["wage_shock"])]
            return tabulate(
                range(top + 1), shocks, range(2), earned, lambda h, a: [(min(h + a, top), 1)]
            )

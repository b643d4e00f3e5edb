"""A custom model read by brute force, with nothing from mdpcli.

Python evaluates the formulas, in fractions wherever it can, so that ties fall as they do on paper.
"""

import ast
import math
import operator
from bisect import bisect_right
from fractions import Fraction
from functools import cache, reduce
from itertools import pairwise, product

import numpy as np
from scipy import special, stats


def _exact(number):
    return Fraction(str(number))


def _snapped(number):
    """A float as the simple fraction that it is on paper, if there is one."""
    simple = Fraction(number).limit_denominator(1000)
    return simple if abs(simple - number) <= 1e-14 * abs(number) else number


def _crra(c, gamma):
    if c < 0 or (c == 0 and gamma >= 1):
        return -math.inf
    return math.log(c) if gamma == 1 else c ** (1 - gamma) / (1 - gamma)


_FUNCTIONS = {
    "__builtins__": {},
    **{"exp": lambda x: _snapped(math.exp(x)), "sqrt": lambda x: _snapped(math.sqrt(x))},
    **{"log": math.log, "floor": math.floor, "ceil": math.ceil, "crra": _crra, "inf": math.inf},
    **{"abs": abs, "min": min, "max": max, "round": round, "_exact": cache(_exact), "_bool": bool},
}


class _OnPaper(ast.NodeTransformer):
    def visit_Constant(self, node):
        return ast.Call(ast.Name("_exact", ast.Load()), [node], [])

    def visit_BoolOp(self, node):
        return ast.Call(ast.Name("_bool", ast.Load()), [self.generic_visit(node)], [])


@cache
def _compiled(text):
    tree = _OnPaper().visit(ast.parse(text.replace("^", "**"), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "formula", "eval")


class _Names(dict):
    """Definitions are worked out when they are first used."""

    def __init__(self, known, formulas):
        super().__init__(known)
        self.formulas = formulas

    def __missing__(self, name):
        self[name] = self.read(self.formulas[name])
        return self[name]

    def read(self, formula):
        return eval(_compiled(str(formula)), _FUNCTIONS, self)


def _even(low, high, size, power=1):
    if size == 1:
        return [(low + high) / 2]
    return [low + (high - low) * Fraction(k, int(size) - 1) ** power for k in range(int(size))]


def _grid(given, names):
    if isinstance(given, str):
        low, high = (int(names.read(end)) for end in given.split(".."))
        return [Fraction(k) for k in range(low, high + 1)]
    if isinstance(given, list) or "values" in given:
        return [names.read(x) for x in (given if isinstance(given, list) else given["values"])]
    return _even(*(names.read(given.get(key, 1)) for key in ("min", "max", "size", "power")))


def _gauss(roots, size, *shape):
    points, weights = roots(int(size), *map(float, shape))
    return [_snapped(x) for x in points.tolist()], (weights / weights.sum()).tolist()


def _count(mass):
    probs = [mass(0)]
    while sum(probs) < 0.5 or probs[-1] > 1e-17:
        probs.append(mass(len(probs)))
    return [Fraction(k) for k in range(len(probs))], probs


def _rounded(dist, key):
    """SciPy's distribution, with the probability from k - 1/2 to k + 1/2 on each whole number k."""
    key = {"mean": 0.0, "mean_log": 0.0} | {name: float(x) for name, x in key.items()}
    law = {
        "normal": lambda: stats.norm(key["mean"], key["sd"]),
        "lognormal": lambda: stats.lognorm(key["sd_log"], scale=math.exp(key["mean_log"])),
        "uniform": lambda: stats.uniform(key["min"], key["max"] - key["min"]),
        "beta": lambda: stats.beta(key["a"], key["b"]),
        "gamma": lambda: stats.gamma(key["shape"], scale=key["scale"]),
        "exponential": lambda: stats.expon(scale=key["mean"]),
    }[dist]()
    values = np.arange(round(law.ppf(1e-15)), round(law.isf(1e-15)) + 1)
    cuts = np.array([-np.inf, *values[:-1] + 0.5, np.inf])
    probs = np.where(values < law.median(), np.diff(law.cdf(cuts)), -np.diff(law.sf(cuts)))
    return [Fraction(k) for k in values.tolist()], probs.tolist()


def _law(given, names):
    """Its outcomes, and their probabilities."""
    if not isinstance(given, dict) or "dist" not in given:
        probs = [names.read(p) for p in given["probs"]] if "probs" in given else None
        values = _grid(f"0..{len(probs) - 1}" if list(given) == ["probs"] else given, names)
        return values, probs or [Fraction(1, len(values))] * len(values)
    key = {name: names.read(text) for name, text in given.items() if name not in ("dist", "round")}
    return _named_law(given["dist"], given.get("round"), **key)


@cache
def _named_law(dist, is_rounded, **key):
    if is_rounded:
        return _rounded(dist, key)
    if dist in ("gamma", "exponential"):
        points, probs = _gauss(special.roots_genlaguerre, key["size"], key.get("shape", 1) - 1)
        return [key.get("scale", key.get("mean")) * x for x in points], probs
    if dist == "negative_binomial":
        n, p = float(key["n"]), float(key["p"])
        return _count(lambda k: stats.nbinom.pmf(k, n, p) if n else float(k == 0))
    if dist in ("normal", "lognormal"):
        points, probs = _gauss(special.roots_hermitenorm, key["size"])
        if dist == "normal":
            return [key.get("mean", 0) + key["sd"] * x for x in points], probs
        logs = [key.get("mean_log", 0) + key["sd_log"] * x for x in points]
        return [_snapped(math.exp(x)) for x in logs], probs
    if dist == "uniform":
        points, probs = _gauss(special.roots_legendre, key["size"])
        return [key["min"] + (key["max"] - key["min"]) * (x + 1) / 2 for x in points], probs
    if dist == "beta":
        points, probs = _gauss(special.roots_jacobi, key["size"], key["b"] - 1, key["a"] - 1)
        return [(x + 1) / 2 for x in points], probs
    if dist == "poisson":
        mean = float(key["mean"])
        return _count(lambda k: math.exp(-mean) * mean**k / math.factorial(k))
    n, p = int(key.get("n", 1)), key["p"]
    if dist == "geometric":
        return _count(lambda k: float(1 - p) ** k * float(p))
    probs = [math.comb(n, k) * p**k * (1 - p) ** (n - k) for k in range(n + 1)]
    return [Fraction(k) for k in range(n + 1)], probs


def _chain(given, names):
    """Any shock's values and matrix."""
    if "matrix" in given:
        rows = [[float(names.read(p)) for p in row] for row in given["matrix"]]
        return _grid(given, names), np.array(rows)
    if "rho" not in given:
        values, probs = _law(given, names)
        return values, np.array([probs] * len(probs), float)
    rho, nu, size = (float(names.read(given[key])) for key in ("rho", "nu", "size"))
    points = np.linspace(-3, 3, int(size)) * nu / math.sqrt(1 - rho**2)
    cuts = np.array([-np.inf, *(points[1:] + points[:-1]) / 2, np.inf])
    rows = np.diff(stats.norm.cdf((cuts - rho * points[:, None]) / nu))
    return [_snapped(x) for x in points.tolist()], rows


def _landing(grid, x):
    """The points that a move is split between, and their shares."""
    if isinstance(x, str):
        return [(grid.index(x), 1)]
    if x <= grid[0] or x >= grid[-1]:
        return [(0 if x <= grid[0] else len(grid) - 1, 1)]
    k = bisect_right(grid, x) - 1
    share = (x - grid[k]) / (grid[k + 1] - grid[k])
    return [(k, float(1 - share)), (k + 1, float(share))]


def _words(given):
    values = given.get("values") if isinstance(given, dict) else given
    return [x for x in values if str(x).isidentifier()] if isinstance(values, list) else []


class Reader:
    """States are numbered as in `value.ravel()`. Rewards and values are to be maximised, so
    `sign` times them is what a user sees. By date, Q has the probabilities of the next states, and
    D has them with each outcome's discount multiplied in."""

    def __init__(self, model):
        self.model, self.horizon = model, model.get("horizon", 0)
        self.sign = -1 if model.get("objective") == "min" else 1
        self.taste, self.taste_action = model.get("taste_shock", 0), None
        if isinstance(self.taste, dict):
            self.taste, self.taste_action = self.taste["scale"], self.taste["action"]
        parameters, states = model.get("parameters", {}), model.get("states", {})
        self._varying = {n: p for n, p in parameters.items() if isinstance(p, dict | list)}
        self._formulas = {f"next_{n}": text for n, text in model.get("next", {}).items()}
        self._formulas |= model.get("define", {})
        groups = [model.get(group, {}) for group in ("states", "shocks", "actions", "noise")]
        taken = {*parameters, *self._formulas, *(name for group in groups for name in group)}
        words = {word for group in groups for part in group.values() for word in _words(part)}
        self._fixed = {word: word for word in words - taken}
        self._fixed |= {n: _exact(p) for n, p in parameters.items() if n not in self._varying}
        names = _Names(self._fixed, {})

        self.grids = {name: _grid(given, names) for name, given in states.items()}
        self.chains, self.choices = {}, {}
        for name, given in model.get("shocks", {}).items():
            self.grids[name], self.chains[name] = _chain(given, names)
        for name, given in model["actions"].items():
            if isinstance(given, dict) and "grid" in given:
                grid, parts = self.grids[given["grid"]], given["refine"]
                cut = [x for a, b in pairwise(grid) for x in _even(a, b, parts + 1)[:-1]]
                self.choices[name] = [*cut, grid[-1]]
            else:
                is_shared = isinstance(given, str) and given in states
                self.choices[name] = self.grids[given] if is_shared else _grid(given, names)
        self.shape = tuple(map(len, self.grids.values()))
        self.size = math.prod(self.shape)
        self.actions = math.prod(map(len, self.choices.values()))
        dates = [self._tables(date) for date in range(self.horizon or 1)]
        self.R, self.Q, self.D, self.series, self.outcomes = zip(*dates, strict=True)

    def _known(self, place, date):
        """The names that are settled before the noise is drawn."""
        points = self.grids | self.choices
        at = dict(zip(points, place, strict=True))
        known = self._fixed | {name: points[name][k] for name, k in at.items()}
        at["t"], known["t"] = date, Fraction(date)
        for name, given in self._varying.items():
            over, values = ("t", given) if isinstance(given, list) else given.values()
            indices = [at[axis] for axis in ([over] if isinstance(over, str) else over)]
            known[name] = _exact(reduce(operator.getitem, indices, values))
        return known

    def _draws(self, known, noises):
        """Each joint outcome of the noises, drawn in the order written, and its probability."""
        if not noises:
            yield known, 1.0
            return
        (name, given), *later = noises
        for x, p in zip(*_law(given, _Names(known, self._formulas)), strict=True):
            if p > 0:
                for drawn, chance in self._draws(known | {name: x}, later):
                    yield drawn, float(p) * chance

    def _pair(self, known):
        """The mean reward, where the states go, the mean of each definition, and the outcomes.

        Where the states go is given twice: as probabilities, and with the discounts multiplied in.
        An outcome has its probability, the reward and the definitions, and where the states go.
        """
        model, names = self.model, _Names(known, self._formulas)
        states, noise = model.get("states", {}), model.get("noise", {})
        reward, moved = 0.0, np.zeros((2, *self.shape[: len(states)]))
        means = dict.fromkeys(model.get("define", {}), 0.0)
        feasible = model.get("feasible", [])
        if not all(map(names.read, [feasible] if isinstance(feasible, str) else feasible)):
            return -math.inf, moved, means, []
        outcomes = []
        for drawn, chance in self._draws(known, list(noise.items())):
            names = _Names(drawn, self._formulas)
            reward += chance * self.sign * float(names.read(model["reward"]))
            if reward == -math.inf:
                return reward, 0 * moved, means, []
            for name in means:
                means[name] += chance * names[name]
            values = {name: float(names[name]) for name in means}
            values["reward"] = float(names.read(model["reward"]))
            landing = np.zeros(moved.shape[1:])
            if (goes_on := 1 - names.read(model.get("ends", 0))) > 0:
                splits = [_landing(self.grids[n], names.read(model["next"][n])) for n in states]
                for corner in product(*splits):
                    share = math.prod(share for _, share in corner)
                    landing[tuple(k for k, _ in corner)] += float(goes_on) * share
            moved += chance * np.multiply.outer([1, float(names.read(model["beta"]))], landing)
            outcomes.append((chance, values, landing))
        return reward, moved, means, outcomes

    def _tables(self, date):
        R = np.zeros((self.size, self.actions))
        Q, D = np.zeros((2, self.size, self.actions, self.size))
        series = {name: np.zeros(R.shape) for name in self.model.get("define", {})}
        outcomes = []  # for each pair
        for s, state in enumerate(np.ndindex(self.shape)):
            at = dict(zip(self.grids, state, strict=True))
            shocks = reduce(np.kron, [matrix[at[n]] for n, matrix in self.chains.items()], 1.0)
            for a, action in enumerate(np.ndindex(*map(len, self.choices.values()))):
                R[s, a], moved, means, listed = self._pair(self._known(state + action, date))
                outcomes.append(listed)
                Q[s, a], D[s, a] = np.outer(moved, shocks).reshape(2, -1)
                for name, mean in means.items():
                    series[name][s, a] = mean
        points = self.grids | self.choices
        for name, values in zip(points, np.meshgrid(*points.values(), indexing="ij"), strict=True):
            series[name] = values.reshape(R.shape).astype(
                str if values.dtype.kind == "U" else float
            )
        return R, Q, D, series | {"reward": self.sign * R}, outcomes

    def q_factor(self, v, date=0):
        dead, Q = v == -np.inf, self.Q[date]
        q = self.R[date] + self.D[date] @ np.where(dead, 0, v)
        return np.where(Q @ dead > 0, -np.inf, q)

    def option_of_action(self):
        """Which taste shock each action gets."""
        if self.taste_action is None:
            return np.arange(self.actions)
        indices = np.indices([len(values) for values in self.choices.values()])
        return indices[list(self.choices).index(self.taste_action)].ravel()

    def by_option(self, q):
        """The best Q-factor among the actions that share each taste shock."""
        options = self.option_of_action()
        return np.column_stack([q[:, options == k].max(axis=1) for k in range(options.max() + 1)])

    def bellman(self, v, date=0):
        q = self.q_factor(v, date)
        if self.taste_action:
            q = self.by_option(q)
        if self.taste:
            return self.taste * np.logaddexp.reduce(q / self.taste, axis=1)
        return q.max(axis=1)

    def terminal(self):
        given = self.model.get("terminal", 0)
        formula = given["formula"] if isinstance(given, dict) else given
        states = (dict(zip(self.grids, x, strict=True)) for x in product(*self.grids.values()))
        return self.sign * np.array(
            [float(_Names(self._fixed | x, {}).read(formula)) for x in states]
        )

    def values(self):
        """By date; -inf at dead ends. Without a horizon, the same values twice."""
        if self.horizon:
            values = [self.terminal()]
            for date in reversed(range(self.horizon)):
                values.append(self.bellman(values[-1], date))
            return np.array(values[::-1])
        v = np.zeros(self.size)
        for _ in range(self.size):  # enough for every dead end to show
            v = self.bellman(v)
        weight = np.ones(self.size)  # the most that an error in the first guess still weighs
        while weight.max() > 1e-17:
            v, weight = self.bellman(v), (self.D[0] @ weight).max(axis=1)
        return np.array([v, v])

    def following(self, choice, date=0, discounted=False):
        """The rewards and the matrix under these probabilities of each action."""
        rewards = (choice * np.where(choice > 0, self.R[date], 0)).sum(axis=1)
        return rewards, np.einsum("sa,sat->st", choice, (self.D if discounted else self.Q)[date])

    def policy_values(self, choices):
        """By date, for a policy that keeps clear of dead ends."""
        if not self.horizon:
            r, P = self.following(choices[0], discounted=True)
            return np.array([np.linalg.solve(np.eye(self.size) - P, r)] * 2)
        values = [np.nan_to_num(self.terminal(), neginf=0)]
        for date in reversed(range(self.horizon)):
            r, P = self.following(choices[date], date, discounted=True)
            values.append(r + P @ values[-1])
        return np.array(values[::-1])

    def start(self, initial):
        masses, names = [], _Names(self._fixed, {})
        for name, grid in self.grids.items():
            given, matrix = initial.get(name), self.chains.get(name)
            is_drawn = matrix is not None and (matrix == matrix[0]).all()
            if given is None and is_drawn and (self.horizon or "ends" in self.model):
                given = "stationary"
            if given is None:
                masses.append(np.eye(len(grid))[0 if matrix is None else len(grid) // 2])
            elif given == "stationary":
                masses.append(_settled(np.eye(len(grid))[0], matrix))
            elif isinstance(given, dict):
                masses.append(np.array(given["probs"]))
            else:
                masses.append(np.eye(len(grid))[grid.index(names.read(given))])
        return reduce(np.kron, masses)

    def masses(self, choices, start, dates):
        """By date. Each sums to the share that survives."""
        masses = [start]
        for date in range(dates):
            at = date if self.horizon else 0
            masses.append(masses[-1] @ self.following(choices[at], at)[1])
        return np.array(masses)

    def stationary(self, choice, start):
        """The long-run population, where entrants replace those who end; and their lifetime."""
        P = self.following(choice)[1]
        ending = np.where(P.sum(axis=1) > 1 - 1e-13, 0, 1 - P.sum(axis=1))
        mass = _settled(start, P + np.outer(ending, start))
        return mass, 1 / (mass @ ending) if mass @ ending > 1e-100 else math.inf


def _settled(start, P):
    """Halving the steps keeps the limit, and removes any period."""
    P = (P + np.eye(len(P))) / 2
    for _ in range(80):
        P = P @ P
        P /= P.sum(axis=1, keepdims=True)
    return start @ P

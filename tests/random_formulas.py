"""Seeded small custom models. Their numbers are short decimals, so that ties are common."""

import math
import random

_STATES = [
    ("0..2", [0, 1, 2]),
    ("-1..2", [-1, 0, 1, 2]),
    ("0..K", [0, 1, 2]),
    ([0, 0.1, 0.3, 0.7], [0, 0.1, 0.3, 0.7]),
    ({"min": 0, "max": "3*step", "size": 4}, [0, 0.1, 0.2, 0.3]),
    ({"min": -0.3, "max": 0.6, "size": "0.3/step + 1"}, [-0.3, 0, 0.3, 0.6]),
    ({"min": 0, "max": 0.9, "size": 4, "power": 2, "bounded": True}, [0, 0.1, 0.4, 0.9]),
]
_FIXED_LAWS = [
    {"dist": "normal", "sd": "3*step", "size": 3},
    {"dist": "normal", "mean": 0.1, "sd": 0.2, "size": 2},
    {"dist": "lognormal", "sd_log": 0.3, "size": 3},
    {"dist": "uniform", "min": -0.1, "max": 0.7, "size": 3},
    {"dist": "beta", "a": 2, "b": "K + 1", "size": 2},
    {"dist": "bernoulli", "p": 0.3},
    {"dist": "binomial", "n": "K", "p": 0.4},
    {"values": [-0.1, 0.2], "probs": [0.25, 0.75]},
    {"values": [0, 0.3, 1], "probs": [0.5, 0, 0.5]},
    {"min": -0.1, "max": 0.3, "size": 3},
]
_CHAINS = [
    {"values": [0.1, 0.3], "matrix": [[0.8, 0.2], [0.4, 0.6]]},
    {"values": [-0.2, 1], "matrix": [[0, 1], [1, 0]]},
    {"values": [0, 0.7], "matrix": [[0.3, 0.7], [0.3, 0.7]]},
    {"rho": "5*step", "nu": "step*sqrt(K)", "size": 3},
]


class _Writer:
    def __init__(self, seed):
        self.rng, self.labels = random.Random(seed), {}

    def pick(self, *options):
        return self.rng.choice(options)

    def often(self, chance):
        return self.rng.random() < chance

    def number(self):
        return self.pick(0.1, 0.2, 0.3, 0.5, 0.7, 1, 2)

    def condition(self, names, depth=1):
        if depth and self.often(0.25):
            a, b = self.condition(names, 0), self.condition(names, 0)
            return self.pick(f"({a} and {b})", f"({a} or {b})", f"(not {a})")
        name = self.pick(*names)
        if name in self.labels:
            return f"({name} {self.pick('==', '!=')} {self.pick(*self.labels[name])})"
        left = self.pick(name, f"{name} + {self.term(names, 0)}", f"3*{name} - 0.2")
        return f"({left} {self.pick('<', '<=', '>', '>=', '==', '!=')} {self.number()})"

    def term(self, names, depth=2):
        if not depth:
            name = self.pick(*names)
            return self.condition([name], 0) if name in self.labels else name
        a, b, k = self.term(names, depth - 1), self.term(names, depth - 1), self.number()
        return self.pick(
            *(f"({a} + {b})", f"({a} - {b})", f"({a} + {k})", f"({k}*{a} - {b})", f"({a}*{b})"),
            *(f"min({a}, {b})", f"max({a}, {b}, {k})", f"abs({a} - {k})", f"({a} % {k})"),
            f"({self.pick('floor', 'ceil', 'round')}({a}/{k})*{k})",
            *[f"({a} if {self.condition(names)} else {b})"] * 2,
        )

    def chance(self, names):
        test = self.condition(names)
        return self.pick(
            f"min(abs({self.term(names, 1)}), 1)",
            f"(0.3 if {test} else {self.pick(0, 0.6, 1)})",
            f"(0.1 + 0.2 + 0.7*{test})",
        )

    def law(self, names):
        p, x = self.chance(names), self.term(names, 1)
        return self.pick(
            {"dist": "bernoulli", "p": p},
            {"dist": "binomial", "n": 2, "p": p},
            {"dist": "normal", "mean": x, "sd": p, "size": 2},
            {"dist": "lognormal", "mean_log": f"-{p}", "sd_log": 0.2, "size": 2},
            {"dist": "uniform", "min": x, "max": f"{x} + {p}", "size": 2},
            {"dist": "beta", "a": f"1 + {p}", "b": 2, "size": 2},
            {"values": [f"{x} + 0", 0.1], "probs": [p, f"1 - {p}"]},
            {"probs": [f"{p}/2", f"1 - {p}", f"{p}/2"]},
            {"min": f"-{p}", "max": 0.2, "size": 2},
        )

    def count(self, names):
        p = self.pick(0.5, self.chance(names))
        return self.pick(
            {"dist": "poisson", "mean": f"{p}/5"}, {"dist": "geometric", "p": f"1 - {p}/20"}
        )

    def table(self, sizes):
        if not sizes:
            return self.pick(-0.3, 0, 0.1, 0.2, 0.6, 1)
        return [self.table(sizes[1:]) for _ in range(sizes[0])]

    def labelled(self, name, *words):
        self.labels[name] = words
        return list(words)

    def odds(self, size):
        weights = [self.pick(0, 1, 2) for _ in range(size - 1)] + [1]
        return {"probs": [weight / sum(weights) for weight in weights]}


def _size(law):
    return law.get("size") or len(law.get("values", ())) or 2 + (law["dist"] == "binomial")


def general(seed):
    """A config that draws on the whole language."""
    w, states, shocks, actions, noise, points, sizes = _Writer(seed), {}, {}, {}, {}, {}, {}
    model = {"name": "custom", "beta": w.pick(0.5, 0.8, 0.9)}
    for name in w.pick("", "x", "x", "x", "xy", "xm", "m"):
        if name == "m":
            states[name] = points[name] = w.labelled(name, "idle", "busy")
        else:
            states[name], points[name] = w.pick(*_STATES[: 3 if name == "y" else None])
        sizes[name] = len(points[name])
    for name in w.pick(
        *[["z", "e", "ze", "g"], ["", "z", "e", "ze", "g"], ["", "z", "e"]][len(states)]
    ):
        shocks[name] = w.pick(*(_CHAINS if name == "z" else _FIXED_LAWS))
        if name == "g":
            odds = w.pick({"probs": [0.4, 0.6]}, {"matrix": [[0.9, 0.1], [0.5, 0.5]]})
            shocks[name] = {"values": w.labelled(name, "rain", "sun"), **odds}
        sizes[name] = _size(shocks[name])
    for name in w.pick("a", "a", "d", "ad", "ab"):
        options = [("0..1", 2), ([-0.1, 0.2], 2), ({"min": 0, "max": "K*step", "size": 3}, 3)]
        if name == "a" and "x" in states:
            options += [("x", sizes["x"]), ({"grid": "x", "refine": 2}, 2 * sizes["x"] - 1)]
        actions[name], sizes[name] = w.pick(*options[: 2 if name == "b" else None])
        if name == "d":
            actions[name], sizes[name] = w.labelled(name, "stay", "go"), 2
    if w.often(0.35):
        model["horizon"] = sizes["t"] = w.pick(1, 2, 3)

    known, parameters = list(sizes), {"K": 2, "step": 0.1}
    chosen = [*actions, *["t"] * ("t" in sizes)]
    for name in w.pick("", "p", "pq"):
        over = w.rng.sample(list(sizes), w.pick(1, 1, 2))
        values = w.table([sizes[axis] for axis in over])
        parameters[name] = values if over == ["t"] else {"over": over, "values": values}
        known.append(name)
        chosen += [name] * (set(over) <= set(chosen))
    define = {"f": w.term(known, 1)}
    known.append("f")
    movers = chosen if w.often(0.4) else known
    room = 2500 / math.prod(sizes.values())
    for name in w.pick("", "u", "u", "uv", "uv", "uk", "uvk", "n", "nu"):
        if room < (12 if name == "n" else 2.5):
            continue
        room /= 12 if name == "n" else 2.5
        noise[name] = w.law(movers) if w.often(0.6) else w.pick(*_FIXED_LAWS)
        if name == "n":
            noise[name] = w.count(movers)
        elif name == "k":
            p = w.pick(0.5, w.chance(movers))
            noise[name] = {"values": w.labelled(name, "hit", "miss"), "probs": [p, f"1 - {p}"]}
    drawn, moves = [*known, *noise], {}
    for name in states:
        names = [*movers, *actions, *(n for n in noise if w.often(0.6) for _ in range(3))]
        moves[name] = w.term(names, w.pick(0, 1, 2))
        if name == "m":
            moves[name] = f"busy if {w.condition(names)} else {w.pick('idle', 'm')}"
        if not any(n in names for n in noise):
            known.append(f"next_{name}")
        if name in w.labels:
            w.labels[f"next_{name}"] = w.labels[name]
        drawn.append(f"next_{name}")
    define["h"] = w.term(drawn)
    reward = f"h + {w.term(drawn)} - 0.37*{w.term(list(actions), 0)}*{w.term(known, 0)}"
    if w.often(0.2):
        reward += f" + crra(abs({w.term(known, 1)}) + 0.1, {w.pick(0.5, 1, 2)})"

    avoids, is_cost = w.often(0.3), w.often(0.25)
    first = f"{next(iter(actions))}"
    safe = "d == stay" if first == "d" else "a <= 0"
    if avoids or w.often(0.5):
        test = f"{w.condition(known)} or {w.condition(known) if avoids else safe}"
        if w.often(0.3):
            reward = f"({reward}) if {test} else {'inf' if is_cost else '-inf'}"
        else:
            model["feasible"] = test
    if w.often(0.45):
        names = [*movers, *(n for n in noise if w.often(0.5))]
        model["ends"] = w.pick(w.condition(names), w.chance(names), w.chance(names), 0.2)
    if "horizon" in model:
        plain = [name for name in (*states, *shocks) if name not in w.labels] or ["K"]
        terminal = w.term(plain, 1)
        if avoids and w.often(0.6):
            terminal += f" if {w.condition(plain)} else {'inf' if is_cost else '-inf'}"
        model["terminal"] = {"formula": terminal}
    model |= {"dead_ends": "avoid"} if avoids else {}
    model |= {"objective": "min"} if is_cost else {}
    model |= {"taste_shock": 0.3} if w.often(0.2) else {}
    model |= {"parameters": parameters, "states": states, "shocks": shocks, "actions": actions}
    model |= {"noise": noise, "define": define, "reward": reward, "next": moves}

    initial = {}
    for name in (*states, *shocks):
        if w.often(0.6) or (avoids and name in states):
            value = w.pick(*points[name]) if name in states else "stationary"
            initial[name] = w.pick(value, value, w.odds(sizes[name]))
    has_draws = any("matrix" not in shock and "rho" not in shock for shock in shocks.values())
    return {
        "model": {key: given for key, given in model.items() if given != {}},
        "simulate": {"initial": initial},
        "output": {"average_iid": has_draws and w.often(0.5)},
    }


def savings(seed):
    """A config that has increasing differences, or only looks as if it might."""
    w = _Writer(seed)
    grid = w.pick(
        "0..8", {"min": 0, "max": 2.1, "size": 8}, {"min": 0, "max": 4, "size": 9, "power": 2}
    )
    model = {"name": "custom", "beta": 0.9, "states": {"x": grid}, "next": {"x": "s"}}
    model["actions"] = {"s": w.pick("x", "x", "x", {"grid": "x", "refine": 2})}
    model["parameters"] = {"K": 2, "step": 0.1, "R": w.pick(1, 1.1), "gamma": w.pick(0.5, 1, 2)}
    income, extra, feasible = "0.3", "", ["c > 0"]
    if w.often(0.4):
        model["shocks"] = {"z": w.pick(*_CHAINS, *_FIXED_LAWS[5:8])}
        income = "0.3 + abs(z)"
    if w.often(0.3):
        model["actions"] = dict(w.rng.sample([*model["actions"].items(), ("l", [0, 0.6])], 2))
        income, extra = f"{income} + l", w.pick(" - l^2", " - l^2", " - l*x", " - l*s")
    elif w.often(0.3):
        model["states"] = dict(w.rng.sample([("x", grid), ("y", "0..1")], 2))
        model["next"]["y"] = w.pick("y", "1 - y", "b", "b", "s > 1", "x > 1")
        model["actions"] |= {"b": "y"} if model["next"]["y"] == "b" else {}
        income, extra = f"{income} + y", " - 0.2*next_y"
    elif w.often(0.2):
        model["horizon"], income = 2, f"{income} + t"
    c, utility = f"R*x + {income} - s", w.pick("crra(c, gamma)", "log(c)", "sqrt(c)", "-exp(-c)")
    for _ in range(w.pick(0, 1, 1, 2)):
        match w.pick("utility", "utility", "budget", "extra", "feasible", "move", "ends"):
            case "utility":
                utility = w.pick(
                    *("c^2", "exp(c/3)", "-log(c)", "crra(c, -1)", "c^1.5", "-1/c", "1/c", "c^0.3"),
                    *("min(c, 1)", "max(c, 1)", "abs(c - 1)", "-abs(c - 1)", "floor(c)", "c % 0.7"),
                    *("-(c - 1)^2", "(c - 1)^3", "(1 - gamma)*log(c)", "c^(1 - gamma)", "gamma^c"),
                    *("log(c)*(x - 1)", "log(c)*(s - 1)", "log(c)^2", "(log(c) if x > 1 else c^2)"),
                )
            case "budget":
                c = w.pick(
                    *(f"9 - x + {income} - s", f"x + {income} + s", f"(x - 1)^2 + {income} - s"),
                    *(f"x + {income} - abs(s - 1)", f"x + {income} - s*x/2", f"s + {income} - x"),
                    *(f"sqrt(x) + {income} - s^2", f"x + {income} - s - 0.2*(s != x)"),
                )
            case "extra":
                extra += w.pick(
                    *(" + x*s/9", " - x*s", " - (s - x)^2", " + (s - x)^2", " - 0.4*(s != x)"),
                    *(" - abs(s - x)", " + min(x, s)", " + max(x, s)", " + s % 0.7", " - x^2"),
                )
            case "feasible":
                feasible.append(
                    w.pick(
                        *("s >= x - 1", "s >= 0.5*x", "s <= 9 - x", "s != x or x == 0", "c < 2.5"),
                        *("s == 0 or s > x/2", "s >= 1 - x or x == 0", "abs(s - 1) > 0.4"),
                    )
                )
            case "move":
                model["noise"] = {"u": w.pick(*_FIXED_LAWS[5:8], {"dist": "bernoulli", "p": "x/9"})}
                model["next"]["x"] = w.pick("s + u", "s*u", "2 - s", "s - x/2", "s % 0.9")
            case "ends":
                model["ends"] = w.pick(0.1, "s/9", "x/9", "s > 1.5", "x > 1.5")
    if w.often(0.2):
        model["dead_ends"] = "avoid"
    model |= {"define": {"c": c}, "feasible": feasible, "reward": utility + extra}
    if w.often(0.15):
        model |= {"objective": "min", "reward": f"-({model['reward']})"}
    initial = {name: w.pick(0, 0, "top") for name in model["states"]}
    top = {"x": 8 if grid == "0..8" else grid["max"], "y": 1}
    initial = {name: top[name] if given else 0 for name, given in initial.items()}
    return {"model": model, "simulate": {"initial": initial}}


def _with_extras(w, model):
    """Add, now and then, the features that every plan must also cope with."""
    if w.often(0.15):
        model["ends"] = w.pick(0.1, "0.2*(x > 1)")
    if w.often(0.25):
        model["dead_ends"] = "avoid"
    if w.often(0.1):
        model["taste_shock"] = 0.3
    if w.often(0.15):
        model |= {"objective": "min", "reward": f"-({model['reward']})"}
    actions = list(model["actions"].items())
    model["actions"] = dict(w.rng.sample(actions, len(actions)))
    initial = dict.fromkeys(model["states"], 0)
    config = {"model": model, "simulate": {"initial": initial}}
    if "horizon" in model and "e" in model["shocks"] and w.often(0.5):
        config["output"] = {"average_iid": True}
    return config


def _shocks_and_dates(w, model):
    """Return formulas for a Markov shock, an IID shock and a trend. Each may be just a number."""
    z, e, trend = "0.2", "0.1", "0"
    if w.often(0.6):
        model["shocks"]["z"], z = w.pick(*_CHAINS[:3]), "z"
    if w.often(0.5):
        model["shocks"]["e"], e = w.pick(*_FIXED_LAWS[5:9]), "e"
    if w.often(0.3):
        model["horizon"], trend = 3, w.pick("t", "t", "(t - 1)", "0")
    return z, e, trend


def _small_model(x, **keys):
    parameters = {"K": 2, "step": 0.1, "delta": 0.3, "gamma": 2}
    model = {"name": "custom", "beta": 0.9, "parameters": parameters, "shocks": {}}
    return model | {"states": {"x": x}} | keys


def adjustment(seed):
    """A config in which an asset x is either left alone or moved at a fee, in many wordings."""
    w = _Writer(seed)
    model = _small_model(w.pick("0..4", {"min": 0, "max": 2, "size": 5, "power": 2}))
    z, e, trend = _shocks_and_dates(w, model)
    has_labels = w.often(0.5)
    model["actions"] = {"d": w.pick(["keep", "adjust"], ["adjust", "keep"]), "n": "x"}
    adjusts = w.pick("(d == adjust)", "(d != keep)")
    if not has_labels:
        model["actions"]["d"] = "0..1"
        adjusts = w.pick("d", "(d == 1)", "(1 - d)", "(d > 0.5)")

    def if_adjusting(formula):
        return w.pick(f"(({formula}) if {adjusts} else 0)", f"{adjusts}*({formula})")

    feasible = [
        w.pick(f"{adjusts} or n == 0", f"{adjusts} or n == 0", f"{adjusts} or x > 1 or n < 1")
    ]
    feasible = feasible if w.often(0.7) else []
    define = {"i": if_adjusting(w.pick("n - (1 - delta)*x", "n - x + delta*x"))}
    model["next"] = {
        "x": w.pick(
            *("(1 - delta)*x + i", "x - delta*x + i", f"n if {adjusts} else (1 - delta)*x"),
            *("x + i", f"{adjusts}*n + (1 - {adjusts})*0.7*x", f"n*{adjusts}"),
        )
    }
    fee = if_adjusting(w.pick(0.2, e, f"{e}*x", f"0.1*{trend}", -0.1, f"{z} + 0.1*n"))
    price = w.pick(1, 1, 1, f"(1 + {z})", f"(1 + {e})", f"(1 + 0.1*{trend})", "(1 + 0.1*x*n)")
    if w.often(0.4):
        extra = w.pick("", "", "", " - 0.1*i^2", " + 0.1*i^2", " - 0.2*abs(i)", " + crra(n, 1)")
        reward = f"(1 + {z})*sqrt(x) - {price}*i - {fee}{extra}"
        feasible += w.pick([], [], [], ["i >= 0"], ["i <= 1"], [f"x < 2 or {adjusts}"])
    else:
        model["states"]["y"], model["actions"]["s"], model["next"]["y"] = "0..2", "y", "s"
        define["c"] = f"1.3 + {z} + {w.pick(0, e, trend)} + y - {price}*i - {fee} - 0.9*s"
        reward = w.pick(
            *("crra(c, gamma)", "crra(c, gamma)", "log(c)", "-1/c", "min(c, 1)", "-exp(-c)"),
            *("c^2", "log(c) + 0.1*x*s", "log(c) + sqrt(n) - x", "(1 + y)*log(c)", "max(c, 2)"),
        )
        feasible += [w.pick("c > 0", "c > 0", "c > 0.1")]
        feasible += w.pick([], [], [], ["s >= y - 1"], ["s <= x + 1"], ["s + n <= 3"], ["c < 4"])
    if w.often(0.2):
        model["noise"] = {"u": w.pick(*_FIXED_LAWS[5:8])}
        model["next"]["x"] += w.pick(" + u", f" + u*{adjusts}")
        reward += w.pick("", f" + u*{adjusts}")
    return _with_extras(w, model | {"define": define, "feasible": feasible, "reward": reward})


def inaction(seed):
    """A config with a fixed cost of changing x, or with something that only looks like one."""
    w = _Writer(seed)
    model = _small_model(w.pick("0..5", {"min": 0, "max": 1.5, "size": 6}))
    z, e, trend = _shocks_and_dates(w, model)
    model["actions"] = {"n": w.pick("x", "x", "x", "0..3", {"grid": "x", "refine": 2})}
    changes = w.pick(
        *("n != x", "x != n", "not n == x", "n - x != 0", "abs(n - x) > 0", "abs(x - n) > 0.01"),
        *("not abs(n - x) <= 0.01", "n != x - 1", "2*n != x", "1 - (n == x)"),
        *("abs(n - x) > 1", "n > x", "abs(n - 1) != x", "n*x != 1"),
    )
    fee = w.pick(0.3, 1, 0, -0.2, e, z, "0.2*x", "0.2*(n - 1)", f"0.3*{trend}", "0.1*abs(n - x)")
    cost = w.pick(f"({fee})*changes", f"(({fee}) if changes else 0)")
    feasible = w.pick([], [], [], ["changes or x != 0"], ["n <= 3"], ["n != x or x < 3"])
    if w.often(0.6):
        reward = f"{w.pick(f'-(n - 1 - {z})^2', 'x - n', 'sqrt(n)', '-abs(n - 2)')} - {cost}"
    else:
        reward = f"crra(2.1 + x - n - {cost}, gamma)"
    model["next"] = {"x": w.pick("n", "n", "0.8*n", "n - u", "n if changes else x/2")}
    if "u" in model["next"]["x"]:
        model["noise"] = {"u": _FIXED_LAWS[7]}
    if w.often(0.25):
        model["actions"]["h"] = [0, 0.5, 1]
        reward += w.pick(" + h*n - h^2", " + h*x - h^2", " - 0.1*h*changes")
    define = {"changes": changes}
    return _with_extras(w, model | {"define": define, "feasible": feasible, "reward": reward})


def portfolio(seed):
    """A config with an action that only the future sees, or that today sees as well."""
    w = _Writer(seed)
    model = _small_model(w.pick("0..5", {"min": 0, "max": 3, "size": 6, "power": 2}))
    z, e, trend = _shocks_and_dates(w, model)
    model["actions"] = {"s": "x", "a": w.pick([0, 0.5, 1], {"min": 0, "max": 1, "size": 9})}
    model["noise"] = {"u": w.pick(*_FIXED_LAWS[5:9])}
    model["next"] = {"x": w.pick("s*(1 + a*u)", f"s + a*(u - {z})", "s", "s + a*u*(x > 1)")}
    c = f"0.4 + abs({z}) + {w.pick(0, e, f'{trend}^2')} + x - s"
    c += w.pick("", "", "", " - 0.1*a", " + a*x", " - 0.1*a*s")
    reward = w.pick(
        *("crra(c, gamma)", "log(c)", "sqrt(c)", "min(c, 1)", "c", "c^2", "floor(c)"),
        f"log(c) if {z} > 0.1 else -1/c",
    )
    reward = f"({reward}){w.pick('', '', ' - 0.1*a^2', f' + 0.1*a*{z}', ' + 0.1*a*x', ' - x*s/9')}"
    feasible = ["c > 0", *w.pick([], [], ["a <= s"], ["a <= x"], ["a == 0 or x > 1"], ["s >= x/2"])]
    return _with_extras(w, model | {"define": {"c": c}, "feasible": feasible, "reward": reward})


def learning(seed):
    """A config in which the date moves a noise's probabilities, and now and then more than that."""
    w = _Writer(seed)
    model = _small_model("0..3", horizon=3)
    model["states"]["y"] = "0..3"
    if w.often(0.3):
        model["shocks"]["z"] = w.pick(*_CHAINS[:3])
    model["actions"] = {"d": w.pick(["one", "two"], ["two", "one"])}
    chance = w.pick(
        *("1/(2 + max(t - x - y, 0))", "(1 + x + t + y)/9", "t/2", "min(1, (x - t + y)^2/4)"),
        *("(t - 0.1*x - 0.1*y + 0.6)/2.6", "0.3"),
    )
    define = {"chance": f"(x + 1)/5 if d == one else {chance}"}
    model["noise"] = {
        "u": w.pick(
            {"dist": "bernoulli", "p": "chance"},
            {"dist": "binomial", "n": 2, "p": "chance"},
            {"values": [0, "t"], "probs": ["chance", "1 - chance"]},
        )
    }
    model["next"] = {
        "x": w.pick("x + (d == one)*u", "min(x + u, 3)", "x + 0.5*u", "x", "x + u*t"),
        "y": w.pick("y + (d == two)*u", "y*(1 - u/2)", "3 - y", "y + v*u", "y + v"),
    }
    if "v" in model["next"]["y"]:
        model["noise"]["v"] = w.pick(_FIXED_LAWS[7], {"dist": "bernoulli", "p": "1/(1 + t)"})
    feasible = w.pick([], [], ["x + y < 6"])
    reward = w.pick("chance", "u - 0.1*y", "chance*(x - y - t)")
    config = _with_extras(w, model | {"define": define, "feasible": feasible, "reward": reward})
    if feasible:
        config["model"]["dead_ends"] = "avoid"
    return config


def discounting(seed):
    """A general config whose discount holds noise, and passes 1 at some of its outcomes."""
    config, w = general(seed), _Writer(-seed)
    model = config["model"]
    noise = model.setdefault("noise", {})
    others = [name for name in (*noise, *model["actions"]) if name not in ("k", "d")]
    noise["lucky"] = {"dist": "bernoulli", "p": 0.25}
    usual = w.pick(0, 0.3, f"0.5*{w.chance(others)}" if others else 0.4)
    model["beta"] = f"{w.pick(0.9, 1.2, 2)} if lucky else {usual}"
    if "x" in model.get("states", {}):
        model["next"]["x"] += w.pick("", " + 0.3*lucky", " - lucky")
        if "next_x" in str([model.get("feasible"), model["reward"]]):
            model["next"]["x"] = general(seed)["model"]["next"]["x"]
    return config


def with_taste_on_one_action(family, seed):
    """A config of one of the families above, with a taste shock on any one of several actions."""
    config, w = globals()[family](seed), _Writer(seed)
    model = config["model"]
    if len(model["actions"]) == 1:
        model["actions"]["effort"] = [0, 0.5]
        model["reward"] = f"({model['reward']}) - 0.1*effort"
    model["taste_shock"] = {"scale": w.pick(0.05, 0.3), "action": w.pick(*model["actions"])}
    return config


def dependent(seed):
    """A config whose noises use earlier ones, in moves, rewards, endings and the discount."""
    w = _Writer(seed)
    model = _small_model("0..2", actions={"a": "0..1"})
    known = ["x", "a"]
    if w.often(0.4):
        model["states"]["y"] = [0, 0.7]
        known.append("y")
    elif w.often(0.4):
        model["shocks"]["z"] = w.pick(
            _CHAINS[0],
            {"dist": "gamma", "shape": 1.5, "scale": "step", "size": 2},
            {"dist": "uniform", "min": -0.2, "max": 1, "round": True},
        )
        known.append("z")
    if w.often(0.35):
        model["horizon"] = 2
        known.append("t")

    noise = {}
    for name in w.pick("uv", "uvw", "ukv", "uvw"):
        # A noise mostly uses the one just before it, so that there are chains as well as forks.
        names = [*known[: w.pick(0, 1, 9)], *noise, *list(noise)[-1:] * 2]
        if not names or w.often(0.15):
            names = known
        p, x = w.chance(names), w.term(names, 1)
        options = [
            *[w.law(names)] * 3,
            *[{"dist": "binomial", "n": f"min(floor(abs(2*{x})), 2)", "p": w.pick(0.5, p)}] * 3,
            {"dist": "gamma", "shape": f"0.5 + {p}", "scale": w.pick(0.3, p), "size": 2},
            {"dist": "exponential", "mean": p, "size": 2},
            {"dist": "normal", "mean": f"{x} + 0.43", "sd": 0.08, "round": True},
            {"dist": "uniform", "min": f"-{p}", "max": 1, "round": True},
            {"dist": "beta", "a": f"1 + {p}", "b": 2, "round": True},
        ]
        if name == "v":  # these have many outcomes, so there is only one of them
            options += [
                {"dist": "negative_binomial", "n": f"1.5*{p}", "p": 0.995},
                {"dist": "poisson", "mean": f"{p}/50"},
                {"dist": "gamma", "shape": f"1 + {p}", "scale": 0.1, "round": True},
                {"dist": "lognormal", "mean_log": f"{p}/2", "sd_log": 0.1, "round": True},
            ]
        noise[name] = w.pick(*options)
        if name == "k":
            noise[name] = {"values": w.labelled(name, "hit", "miss"), "probs": [p, f"1 - {p}"]}

    def some_names():
        return [*known, *(name for name in noise if w.often(0.5) for _ in range(4))]

    model["next"] = {name: w.term(some_names(), w.pick(1, 2)) for name in model["states"]}
    first, *_, last = noise
    model["define"] = {"product": f"{first}*{last}", "h": w.term([*noise, "x"])}
    model["reward"] = f"h + product - 0.37*a*{w.term(some_names(), 1)}"
    if w.often(0.3):
        model["beta"] = f"0.9*{w.chance(some_names())}"
    config = _with_extras(w, model | {"noise": noise})
    config["model"].pop("dead_ends", None)
    if w.often(0.3):
        config["model"]["ends"] = f"0.5*{w.chance(some_names())}"
    return config


def returns(seed):
    """A config whose next state varies by date, and is linear in one variable, or nearly so."""
    w = _Writer(seed)
    grids = ("0..4", {"min": 0, "max": 2.1, "size": 8}, {"min": 0, "max": 3, "size": 6, "power": 2})
    model = _small_model(w.pick(*grids), horizon=3, actions={"s": "x", "a": [0, 0.5]})
    z = "0.2"
    if w.often(0.3):
        model["shocks"]["z"], z = w.pick(*_CHAINS[:3]), "z"
    model["noise"] = {
        "u": w.pick(*_FIXED_LAWS[:9], {"dist": "bernoulli", "p": w.pick("a", "a*t", "s/4")}),
        "v": w.pick(*_FIXED_LAWS[7:9], {"dist": "binomial", "n": "u > 0", "p": "t/2"}),
    }
    amount = w.pick("s", "s", "s", "sqrt(s)", "(x - s)", "(-s)", "s^(1 + t)", "abs(s - 1)")
    rate = w.pick("(1 + a*u)", "(1 + u - t)", "0.1*3/0.3", f"({z} + u*t)", "(u > 0)", "t/(2 + v)")
    income = w.pick("v*(t < 1)", "0.3*t + v", "0.1 + 0.2*t", "u*v*t", f"{z} + t*v", "v - s*t/2")
    move = w.pick(
        *[f"{amount}*{rate} + {income}"] * 3,
        f"2.1 - ({rate}*{amount} - ({income}))",
        f"({amount} + {income})/(1 + abs(u))",
        f"({rate}*{amount} if v > 0 else {income})",
        f"({rate}*{amount} if s > 1 else {income})",
        f"{amount}*{rate} + s^2*t",
    )
    for _ in range(w.pick(0, 0, 1, 2)):
        limit = w.pick(0.3, 1.5, 9, "1 + v", "t", "a + 0.1", "s")
        move = w.pick(f"min({move}, {limit})", f"max({limit}, {move})")
    model["next"] = {"x": move}
    reward = w.pick("crra(c, gamma)", "log(c) - 0.1*a", "sqrt(c) + u*a")
    if w.often(0.3):
        states = [("x", model["states"]["x"]), ("y", "0..1")]
        model["states"] = dict(w.rng.sample(states, 2))
        model["next"]["y"] = w.pick("1 - y", "a", "y/2 + 0.2", "u > 0", "0")
        reward += " + y*x"
    if w.often(0.5):
        model["beta"] = w.pick("0.9*(1 + u^2)", "exp(v - t/9)", "1 + a*abs(u)", "0.5 + s*abs(v)")
    feasible = ["c > 0"]
    model |= {"define": {"c": "0.4 + x - s"}, "feasible": feasible, "reward": reward}
    config = _with_extras(w, model)
    model = config["model"]
    if w.often(0.3):
        model["ends"] = w.pick("0.1*t", "u > 0", "(v > 0)*a")
    if "dead_ends" in model:
        feasible.append(w.pick("x < 1.9", "x != 0.3", "x != 0.6 and x != 1"))
    return config

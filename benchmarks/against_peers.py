"""mdpcli beside the peers, on the same problems, with their answers checked against each other."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import peers
import problems
import quantecon
from measuring import Row, best_setting, take_turns, timed

import mdpcli

GROWTH_BENCHMARK = Path(__file__).parents[1] / "configs" / "growth_benchmark.yaml"


def model(name, **keys):
    return {"model": {"name": name, **keys}}


def savings(points, incomes=25, **keys):
    return model("savings", **{"wealth": {"size": points}, "income": {"size": incomes}, **keys})


def savings_in_formulas(points, monotone):
    return model(
        "custom",
        beta=0.98,
        parameters={"R": 1.01, "gamma": 2.5},
        states={"w": {"min": 0.01, "max": 20, "size": points}},
        shocks={"z": {"rho": 0.9, "nu": 0.1, "size": 25}},
        actions={"s": "w"},
        define={"c": "w + exp(z) - s/R"},
        feasible="c > 0",
        reward="crra(c, gamma)",
        next={"w": "s"},
        monotone=monotone,
    )


def ours(target, **options):
    def solve():
        solution = mdpcli.solve(target, **options)
        if not solution.converged:
            raise RuntimeError(solution.warnings)
        return solution.value

    solve()
    return timed(solve)


class Race:
    def __init__(self, tiny: bool) -> None:
        self.tiny = tiny
        self.rounds, self.budget = (1, 0.0) if tiny else (4, 0.3)

    def points(self, count: int) -> int:
        return min(count, 20) if self.tiny else count

    def rows(self, title, target, rivals, **also) -> Iterator[Row]:
        """`rivals` maps each peer to its settings and our target. `also` are other ways of ours."""
        tuned = {peer: best_setting(*settings) for peer, (settings, _) in rivals.items()}
        runs = {"ours": ours(target), **also} | {peer: run for peer, (_, run) in tuned.items()}
        found = take_turns(runs, self.rounds, self.budget)
        for name, (_, value) in found.items():
            if (gap := np.abs(np.ravel(value) - found["ours"][1].ravel()).max()) > 2 * peers.TOL:
                raise RuntimeError(f"{title}: {name} is {gap} away from our answer")
        self.seconds = {name: seconds for name, (seconds, _) in found.items()}
        for peer, (_, goal) in rivals.items():
            yield Row(
                title, self.seconds["ours"], f"{peer}, {tuned[peer][0]}", self.seconds[peer], goal
            )

    def defaults(self) -> Iterator[Row]:
        for name, axis, count in (
            ("savings", "wealth", 200),
            ("stochastic_returns", "wealth", 100),
            ("investment", "output", 100),
            ("hiring", "labor", 100),
            ("transient_persistent", "wealth", 100),
        ):
            problem = getattr(problems, name)(self.points(count))
            rivals = {"JAX": (peers.jax_settings(problem), 5)}
            if name != "transient_persistent":  # its transition matrix would take 24 GB
                goal = 25 if name == "savings" else 20
                rivals["QuantEcon"] = peers.quantecon_settings(problem, name != "hiring"), goal
            yield from self.rows(name, model(name, **{axis: {"size": self.points(count)}}), rivals)

    def larger_savings(self) -> Iterator[Row]:
        count = self.points(1000)
        problem, title = problems.savings(count, 25), f"savings {count:,} × 25"
        rivals = {
            "JAX": (peers.jax_settings(problem), 30),
            "QuantEcon": (peers.quantecon_settings(problem, False), 300),
        }
        large = savings(40 * count)
        formulas = {
            str(vouched): ours(savings_in_formulas(count, vouched)) for vouched in (True, False)
        }
        yield from self.rows(title, savings(count), rivals, **formulas)
        seconds = self.seconds
        yield Row(
            f"{title} as formulas, `monotone: true`",
            seconds["True"],
            "the built-in",
            seconds["ours"],
            2,
            True,
        )
        yield Row(f"{title} as formulas", seconds["False"], "JAX", seconds["JAX"], 1)
        ((taken, _),) = take_turns({"": ours(large)}, self.rounds, self.budget).values()
        yield Row(
            f"savings {40 * count:,} × 25", taken, f"JAX on {count:,} × 25", seconds["JAX"], 1
        )

    def other_parameters(self) -> Iterator[Row]:
        count = self.points(1000)
        for title, keys, changes in (
            (
                "gamma 3.7, uneven grid",
                {"gamma": 3.7, "power": 2},
                {"gamma": 3.7, "wealth": {"size": count, "power": 2}},
            ),
            ("beta 0.9999, R 1", {"beta": 0.9999, "R": 1}, {"beta": 0.9999, "R": 1}),
        ):
            rivals = {"JAX": (peers.jax_settings(problems.savings(count, 25, **keys)), 30)}
            yield from self.rows(
                f"savings {count:,} × 25, {title}", savings(count, **changes), rivals
            )

    def inventory(self) -> Iterator[Row]:
        capacity = self.points(400)
        rivals = {"QuantEcon": (peers.quantecon_settings(problems.inventory(capacity), True), 5)}
        yield from self.rows(f"inventory, K = {capacity}", model("inventory", K=capacity), rivals)

    def tables(self) -> Iterator[Row]:
        count = 200 if self.tiny else 100_000
        for title, reach in (("scattered", None), ("within 20", 20)):
            table = problems.sparse_table(count, reach)
            mdp = mdpcli.from_arrays(
                table.reward, table.transitions, table.beta, table.states, table.actions
            )
            rivals = {
                "QuantEcon": (peers.quantecon_settings(table, bool(reach)), 2),
                "mdpsolver": (peers.mdpsolver_settings(table, not reach), 2),
            }
            yield from self.rows(f"table {count:,} × 10 × 10, {title}", mdp, rivals)

    def simulation(self) -> Iterator[Row]:
        solution, periods = mdpcli.solve("savings"), 1000 if self.tiny else 10**6
        matrix = solution.mdp.transition_matrix(solution.policy)
        runs = {
            kind: timed(lambda chain=chain: chain.simulate(periods, init=0, random_state=0))
            for kind, chain in (
                ("sparse", quantecon.MarkovChain(matrix)),
                ("dense", quantecon.MarkovChain(matrix.toarray())),
            )
        }
        runs["ours"] = timed(lambda: mdpcli.simulate(solution, periods))
        found = {
            name: seconds
            for name, (seconds, _) in take_turns(runs, self.rounds + 1, self.budget).items()
        }
        kind = min(("sparse", "dense"), key=found.get)
        yield Row(
            f"simulating savings, {periods:,} periods",
            found["ours"],
            f"QuantEcon, {kind}",
            found[kind],
            1,
        )

    def own_algorithms(self) -> Iterator[Row]:
        """`auto` against the best of ours, where no peer fits and where it is weakest."""
        growth = model("growth") if self.tiny else GROWTH_BENCHMARK
        others = [
            {"name": "vfi"},
            {"name": "hpi"},
            *({"name": "opi", "m": m} for m in (10, 30, 100)),
        ]
        for title, target in (
            ("growth benchmark, 89,100 states", growth),
            ("inventory", "inventory"),
            ("renewal", "renewal"),
            ("cake_eating", "cake_eating"),
        ):
            runs = {", m = ".join(map(str, a.values())): ours(target, algorithm=a) for a in others}
            name, run = best_setting({}, runs)
            found = take_turns({"auto": ours(target), name: run}, self.rounds, self.budget)
            yield Row(title, found["auto"][0], f"our {name}", found[name][0])

"""The peers. Each gives its settings: a ladder of policy steps, and other methods.

Set-up is never timed, and every run starts from nothing and ends within TOL of the exact value.
"""

from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import mdpsolver
import numpy as np
import quantecon
from measuring import Run, timed
from problems import GridProblem, PairProblem

jax.config.update("jax_enable_x64", True)

TOL = 1e-5
Settings = tuple[dict[str, Run], dict[str, Run]]


def quantecon_settings(problem: GridProblem | PairProblem, direct: bool) -> Settings:
    """`direct` adds policy iteration, whose sparse LU takes hours where fill-in is large."""
    table = problem.pairs()
    ddp = quantecon.markov.DiscreteDP(
        table.reward, table.transitions, table.beta, table.states, table.actions
    )

    def solve(method, **options):
        return timed(lambda: ddp.solve(method, epsilon=2 * TOL, max_iter=10**6, **options).v)

    ddp.solve("mpi", max_iter=1)  # compile
    ladder = {f"mpi, k = {k}": solve("mpi", k=k) for k in (2, 4, 8, 15, 30, 60, 120, 250, 500)}
    return ladder, {"pi": solve("pi")} if direct else {}


@jax.jit
def _jax_opi(reward, chain, odds, beta, m):
    """Arrays are (Markov, IID, point, action), and the expectation is one matrix product."""
    reach = beta / (1 - beta)

    def future(v):
        return beta * (chain @ jnp.einsum("zex,e->zx", v, odds))

    def greedy(v):
        policy = jnp.argmax(reward + future(v)[:, None, None, :], axis=-1)
        earned = jnp.take_along_axis(reward, policy[..., None], axis=-1)[..., 0]
        image = follow(policy, earned, v)
        return policy, earned, image, jnp.min(image - v), jnp.max(image - v)

    def follow(policy, earned, v):
        flat = policy.reshape(len(chain), -1)
        return earned + jnp.take_along_axis(
            future(v), flat, axis=1, mode="promise_in_bounds"
        ).reshape(v.shape)

    def iterate(state):
        policy, earned, image, _, _ = state
        return greedy(jax.lax.fori_loop(0, m - 1, lambda _, v: follow(policy, earned, v), image))

    def is_open(state):
        return reach * (state[4] - state[3]) / 2 > TOL

    _, _, image, low, high = jax.lax.while_loop(
        is_open, iterate, greedy(jnp.zeros(reward.shape[:3]))
    )
    return jnp.moveaxis(image + reach * (low + high) / 2, -1, 0)


def jax_settings(problem: GridProblem) -> Settings:
    arrays = [
        jnp.asarray(a) for a in (np.moveaxis(problem.reward, 0, 2), problem.chain, problem.odds)
    ]

    def solve(m):
        return timed(lambda: _jax_opi(*arrays, problem.beta, m).block_until_ready())

    solve(1)()  # compile
    return {f"m = {m}": solve(m) for m in (5, 10, 20, 30, 50, 80, 160, 320)}, {}


def mdpsolver_settings(table: PairProblem, thorough: bool, **shared: str) -> Settings:
    """Where the chain mixes slowly each setting takes minutes; only `thorough` tries many."""
    rows, count = table.transitions, table.transitions.shape[1]
    spans = list(pairwise(np.searchsorted(table.states, np.arange(count + 1))))

    def nested(entries):
        flat = entries.reshape(rows.shape[0], -1).tolist()
        return [flat[first:last] for first, last in spans]

    given = {
        "rewards": [table.reward[first:last].tolist() for first, last in spans],
        "tranMatProbs": nested(rows.data),
        "tranMatColumns": nested(rows.indices),
    }

    def run(**settings):
        model = mdpsolver.model()  # a used model would start from its last answer
        model.mdp(discount=table.beta, **given)
        settings |= shared
        seconds, _ = timed(lambda: model.solve(tolerance=TOL, makeFinalCheck=False, **settings))()
        return seconds, np.array(model.getValueVector())

    counts = (2, 5, 15, 50, 150) if thorough else (50,)
    ladder = {f"mpi, {steps} steps": partial(run, parIterLim=steps) for steps in counts}
    return ladder, {"pi": partial(run, algorithm="pi")} if thorough else {}

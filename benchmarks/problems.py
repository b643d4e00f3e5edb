"""The benchmark's problems as plain tables, built from the equations for the peers to solve."""

from dataclasses import dataclass

import numpy as np
import quantecon
from scipy import sparse


@dataclass
class GridProblem:
    """The action is next period's grid point. `reward` is (point, Markov, IID, action)."""

    beta: float
    reward: np.ndarray
    chain: np.ndarray
    odds: np.ndarray

    def pairs(self) -> "PairProblem":
        points, chains, draws, _ = self.reward.shape
        flat = self.reward.reshape(-1, points)
        states, actions = np.nonzero(flat > -np.inf)
        onward = sparse.kron(sparse.eye_array(points), np.kron(self.chain, self.odds), format="csr")
        rows = sparse.csr_matrix(onward)[actions * chains + states // draws % chains]
        return PairProblem(self.beta, flat[states, actions], rows, states, actions)


@dataclass
class PairProblem:
    beta: float
    reward: np.ndarray
    transitions: sparse.csr_matrix
    states: np.ndarray
    actions: np.ndarray

    def pairs(self) -> "PairProblem":
        return self


def _crra(consumption: np.ndarray, gamma: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        utility = np.log(consumption) if gamma == 1 else consumption ** (1 - gamma) / (1 - gamma)
    return np.where(consumption > 0, utility, -np.inf)


def _tauchen(size, rho, nu, intercept=0.0, n_std=3):
    chain = quantecon.tauchen(size, rho, nu, intercept, n_std)
    return chain.state_values[None, :, None, None], chain.P


def _axes(grid):
    return grid[:, None, None, None], grid[None, None, None, :]


def _equal(count):
    return np.full(count, 1 / count)


def savings(points=200, incomes=5, beta=0.98, gamma=2.5, R=1.01, power=1):
    w, saved = _axes(0.01 + 19.99 * np.linspace(0, 1, points) ** power)
    z, chain = _tauchen(incomes, 0.9, 0.1)
    return GridProblem(beta, _crra(w + np.exp(z) - saved / R, gamma), chain, _equal(1))


def stochastic_returns(points=100):
    w, saved = _axes(np.linspace(0.01, 20, points))
    (z, chain), eta = _tauchen(20, 0.9, 0.1), np.array([0.75, 1.25])[:, None]
    return GridProblem(0.98, _crra(w + np.exp(z) - saved / eta, 2.5), chain, _equal(2))


def transient_persistent(points=100):
    w, saved = _axes(np.linspace(0.01, 10, points))
    (z, chain), e = _tauchen(20, 0.9, 0.1), np.linspace(-0.25, 0.25, 30)[:, None]
    return GridProblem(0.98, _crra(1.01 * w + np.exp(z) + e - saved, 2.5), chain, _equal(30))


def investment(points=100):
    (y, chosen), (z, chain) = _axes(np.linspace(0, 20, points)), _tauchen(25, 0.9, 1)
    return GridProblem(1 / 1.04, (10 - y + z - 1) * y - 25 * (chosen - y) ** 2, chain, _equal(1))


def hiring(points=100):
    (labor, chosen), (z, chain) = _axes(np.linspace(0, 30, points)), _tauchen(100, 0.9, 0.4, 1, 6)
    return GridProblem(1 / 1.04, z * labor**0.4 - labor - (chosen != labor), chain, _equal(1))


def inventory(capacity):
    levels = np.arange(capacity + 1)
    pmf, tail = 0.6 * 0.4**levels, 0.4**levels
    blocks, rewards = [], []
    for stock in levels:
        orders, left = np.arange(capacity + 1 - stock), np.append(tail[stock], pmf[:stock][::-1])
        blocks.append(sparse.diags(left, np.arange(stock + 1), (len(orders), capacity + 1)))
        rewards.append(tail[1 : stock + 1].sum() - 0.2 * orders - 2 * (orders > 0))
    states, actions = np.nonzero(levels[:, None] + levels <= capacity)
    return PairProblem(0.98, np.concatenate(rewards), sparse.vstack(blocks, "csr"), states, actions)


def sparse_table(count, reach=None, actions=10, successors=10):
    """Distinct successors: anywhere, or within `reach` of the state."""
    random, pairs = np.random.default_rng(0), count * actions
    states = np.arange(count).repeat(actions)
    if reach:
        window = random.random((pairs, 2 * reach + 1), np.float32).argsort(axis=1)[:, :successors]
        targets = np.clip(states - reach, 0, count - 2 * reach - 1)[:, None] + np.sort(window)
    else:
        targets = np.sort(random.integers(0, count - successors + 1, (pairs, successors)))
        targets += np.arange(successors)
    weights = random.dirichlet(np.ones(successors), pairs)
    starts = np.arange(0, targets.size + 1, successors)
    transitions = sparse.csr_matrix((weights.ravel(), targets.ravel(), starts), (pairs, count))
    return PairProblem(0.99, random.random(pairs), transitions, states, np.arange(pairs) % actions)

"""Models of `configs/` as a careful user writes them in NumPy, using their structure by hand."""

import numpy as np
from scipy import special, stats

TOL = 1e-5


def _iterate(bellman, v, beta):
    """Value iteration, stopped by the same band as ours."""
    while True:
        Tv = bellman(v)
        change = Tv - v
        low, high = beta / (1 - beta) * change.min(), beta / (1 - beta) * change.max()
        if high - low <= 2 * TOL:
            return Tv + (low + high) / 2
        v = Tv


def career(points=50, beta=0.95):
    x = np.linspace(0, 5, points)

    def bellman(v):
        stay, new_job = x[:, None] + x + beta * v, x + x.mean() + beta * v.mean(1)
        return np.maximum(np.maximum(stay, new_job[:, None]), 2 * x.mean() + beta * v.mean())

    return _iterate(bellman, np.zeros((points, points)), beta)


def car_rental(size=1, beta=0.9):
    cars = 20 * size
    stock, counts, moved = np.arange(cars + 1), np.arange(40 + cars), np.arange(-5, 6)

    def lot(wanted, back):
        rented, returned = np.zeros((2, cars + 1, cars + 1))
        start = stock[:, None]
        np.add.at(rented, (start, np.maximum(start - counts, 0)), stats.poisson.pmf(counts, wanted))
        np.add.at(
            returned, (start, np.minimum(start + counts, cars)), stats.poisson.pmf(counts, back)
        )
        return 10 * (stock - rented @ stock), rented @ returned

    (rent_north, P_north), (rent_south, P_south) = lot(3 * size, 3 * size), lot(4 * size, 2 * size)
    north, south = stock[:, None, None] - moved, stock[None, :, None] + moved
    i, j = np.clip(north, 0, cars), np.clip(south, 0, cars)
    reward = np.where(
        (north >= 0) & (south >= 0), rent_north[i] + rent_south[j] - 2 * abs(moved), -np.inf
    )

    def bellman(v):
        return (reward + beta * (P_north @ v @ P_south.T)[i, j]).max(2)

    return _iterate(bellman, np.zeros((cars + 1, cars + 1)), beta)


def job_ladder(beta=0.96):
    x, share = np.linspace(0, 2.5, 101), np.arange(21) / 20
    nodes, weights = special.roots_jacobi(15, 1, 1)
    trained = 1.4 * (x[:, None] * share) ** 0.6
    fits = np.arange(21)[:, None] + np.arange(21) <= 20
    reward = np.where(fits, x[:, None, None] * (1 - share[:, None] - share), -np.inf)

    def bellman(v):
        stay = np.interp(trained, x, v)
        offered = (
            np.interp(np.maximum(trained[..., None], (nodes + 1) / 2), x, v)
            @ weights
            / weights.sum()
        )
        later = stay[:, None] + np.sqrt(share)[:, None] * (offered - stay)[:, None]
        return (reward + beta * later).max((1, 2))

    return _iterate(bellman, np.zeros(len(x)), beta)


def life_cycle(skill, death):
    """Values by date. It finds the policy too, as we do."""
    a, hours = 10 * np.linspace(0, 1, 201) ** 3, np.linspace(0, 1, 51)
    logs = np.linspace(-3, 3, 21) * 0.1 / np.sqrt(1 - 0.9**2)
    cuts = np.r_[-np.inf, (logs[1:] + logs[:-1]) / 2, np.inf]
    z, P = np.exp(logs), np.diff(stats.norm.cdf(cuts, 0.9 * logs[:, None], 0.1))
    values, policies = [np.zeros((len(a), len(z)))], []
    for t in reversed(range(len(skill))):
        future = 0.96 * (1 - death[t]) * values[-1] @ P.T
        v, best = np.empty_like(future), np.empty(future.shape, int)
        for k in range(len(z)):
            c = (1.04 * a + 0.3 * (t >= 45))[:, None, None] - a[:, None] + skill[t] * z[k] * hours
            q = (-1 / np.maximum(c, 1e-300) - 4 * hours**2.5 + future[:, k, None]).reshape(
                len(a), -1
            )
            best[:, k], v[:, k] = q.argmax(1), q.max(1)
        values.append(v)
        policies.append(best)
    return np.array(values[::-1])


def occupations(horizon=40):
    """Values by date, averaged over the shocks."""
    xa, xb, years, enrolled = np.ix_(np.arange(41), np.arange(41), np.arange(10, 21), np.arange(2))
    nodes, weights = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
    wage_a = np.exp(9.21 + 0.038 * years + 0.033 * xa - 0.0005 * xa**2)
    wage_b = np.exp(8.48 + 0.07 * years + 0.067 * xb - 0.001 * xb**2 + 0.022 * xa - 0.0005 * xa**2)
    moves = [
        (np.minimum(xa + 1, 40), xb, years - 10, 0),
        (xa, np.minimum(xb + 1, 40), years - 10, 0),
        (xa, xb, np.minimum(years - 9, 10), 1),
        (xa, xb, years - 10, 0),
    ]
    values = [np.zeros((41, 41, 11, 2))]
    for _ in range(horizon):
        later = [0.95 * values[0][move] for move in moves]
        job_a = [wage_a * np.exp(0.2 * e) + later[0] for e in nodes]
        job_b = [wage_b * np.exp(0.25 * e) + later[1] for e in nodes]
        school = [
            np.where(years < 20, 1500 * e - 4000 * (1 - enrolled) + later[2], -np.inf)
            for e in nodes
        ]
        home = [17750 + 1500 * e + later[3] for e in nodes]
        values.insert(
            0,
            sum(
                weights[[i, j, k, n]].prod()
                * np.maximum(np.maximum(job_a[i], job_b[j]), np.maximum(school[k], home[n]))
                for i, j, k, n in np.ndindex(3, 3, 3, 3)
            ),
        )
    return np.array(values)

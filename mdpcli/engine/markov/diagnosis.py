"""How well a discretised chain stands for its process."""

import math
from typing import Any

import numpy as np

from mdpcli.engine.markov.banded import reduce_dense
from mdpcli.engine.markov.space import Axis


def diagnose(axis: Axis) -> tuple[dict[str, Any], list[str]]:
    """The chain's standard deviation and autocorrelation beside the process's, and warnings."""
    assert axis.process is not None and axis.matrix is not None
    sd, rho, points = axis.process
    mass = reduce_dense(axis.matrix)
    apart = points - (mass * points).sum()
    variance = float((mass * apart**2).sum())
    covariance = float(np.einsum("i,ij,j", mass * apart, axis.matrix, apart))
    chain_sd, chain_rho = math.sqrt(variance), covariance / variance if variance else 1.0
    report = {
        "sd": chain_sd,
        "process_sd": sd,
        "autocorrelation": chain_rho,
        "process_autocorrelation": rho,
    }
    remedy = "use `method: rouwenhorst`, or a larger `size`"
    if 1 - chain_rho < 0.1 * (1 - rho):
        moves = float((mass * (1 - axis.matrix.diagonal())).sum())
        often = f"in {moves:.1g} of periods" if moves > 1e-15 else "less than once in 1e15 periods"
        return report, [f"the Tauchen chain for {axis.name} almost never moves ({often}); {remedy}"]
    if abs(chain_sd - sd) > sd / 2:
        miss = f"a standard deviation of {chain_sd:.3g}, against the process's {sd:.3g}"
        return report, [f"the chain for {axis.name} has {miss}; {remedy}"]
    return report, []

"""The graph of a list of pairs: how far each state is from the end, and where it can be put off.

`owners` gives each pair's state, and the lottery's targets are states too.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import kernel


def _graph(count: int, sources: Array, targets: Array) -> Any:
    edges = np.ones(len(sources), bool), (sources.astype(np.int32), targets.astype(np.int32))
    return sparse.csr_array(edges, shape=(count, count))


def steps_to_end(count: int, owners: Array, lottery: Lottery, ends: Array) -> Array:
    """The fewest steps in which each state can end, by these pairs; `inf` if it cannot."""
    later = np.append(lottery.targets, np.full(np.count_nonzero(ends), count))
    earlier = np.append(owners.repeat(lottery.lengths), owners[ends])
    backwards = _graph(count + 1, later, earlier)
    return np.asarray(dijkstra(backwards, indices=count, unweighted=True)[:count])


@kernel
def _strand(entering: Lottery, owners: Array, kept: Array, left: Array, stranded: Array) -> None:
    """Drop each pair that can lead to a state with no pairs `left`, until there is none."""
    count = 0
    for state in range(len(left)):
        if left[state] == 0:
            stranded[count], count = state, count + 1
    while count:
        count -= 1
        state = stranded[count]
        for entry in range(entering.starts[state], entering.starts[state + 1]):
            pair = entering.targets[entry]
            if kept[pair]:
                kept[pair] = False
                left[owners[pair]] -= 1
                if left[owners[pair]] == 0:
                    stranded[count], count = owners[pair], count + 1


def end_components(
    count: int, owners: Array, lottery: Lottery, allowed: Array
) -> tuple[Array, Array]:
    """The largest sets of states among which `allowed` pairs can circle for ever. Returns a set's
    number for each state, most being alone in theirs, and which pairs stay within a set."""
    pairs = np.flatnonzero(allowed)
    owners, lottery = owners[pairs], lottery.take(pairs)
    rows = np.arange(len(pairs)).repeat(lottery.lengths)
    sources, targets = owners[rows], lottery.targets
    stands_still = np.bincount(rows, sources != targets, len(pairs)) == 0
    kept, entering = ~stands_still, Lottery.from_sparse(lottery.sparse(count).T)
    while True:
        left = np.bincount(owners[kept], minlength=count)
        _strand(entering, owners, kept, left, np.empty(count, np.int64))
        used = kept[rows]
        _, parts = connected_components(
            _graph(count, sources[used], targets[used]), connection="strong"
        )
        if not len(leaving := rows[used & (parts[sources] != parts[targets])]):
            break
        kept[leaving] = False
    inside = np.zeros(len(allowed), bool)
    inside[pairs[kept | stands_still]] = True
    return parts, inside

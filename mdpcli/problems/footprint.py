"""The memory that a solve will need, estimated before anything is allocated."""

from mdpcli.config.config import Config
from mdpcli.engine.algorithms.registry import ALGORITHMS
from mdpcli.engine.markov.lottery import LARGEST_INDEX
from mdpcli.engine.runtime.memory import in_bytes, require_memory
from mdpcli.errors import InputError
from mdpcli.modelling.views import Size

_LARGE_RESULT = 1e9


def _needs(config: Config, size: Size) -> dict[str, float]:
    """Bytes, by the remedy that would save them."""
    model, settings, states = config.model, config.algorithm, float(min(size.states, 10**100))
    pairs, dates = states * min(size.actions, 10**100), model.horizon or 0
    each = ALGORITHMS[settings.name].bytes_for_a_state
    needs = {"use smaller grids": each * states + 40.0 * size.chain**2}
    needs["use smaller grids"] += size.extra_bytes + 40.0 * states * min(size.outcomes - 1, 1e100)
    if model.taste_shock:
        needs["taste shocks keep a probability for every state and action: use smaller grids"] = (
            64 + 16.0 * dates * (not config.output.average_iid)
        ) * pairs
    if settings.form == "q_factor":
        needs[
            "that is for the table of Q-factors: use `form: expected_value`, or smaller grids"
        ] = (32 + 16.0 * dates) * pairs
    if dates:
        stored = states / min(size.draws, 10**100) if config.output.average_iid else states
        remedy = "every date is kept: use a shorter `horizon`, or smaller grids"
        remedy += ", or `output.average_iid: true`" * (
            size.draws > 1 and not config.output.average_iid
        )
        needs[remedy] = (36.0 * stored + 50) * dates
    kept = min(settings.keep_iterates, settings.max_iter)
    needs["use a smaller `keep_iterates`"] = 28.0 * states * kept
    return needs


def size_warnings(config: Config, size: Size) -> list[str]:
    """For a result that only its IID shocks make large."""
    each = size.arrays + size.actions * bool(config.model.taste_shock)
    stored = 8.0 * each * size.states * (config.model.horizon or 1)
    if config.output.average_iid or not stored > _LARGE_RESULT >= stored / size.draws:
        return []
    return [
        f"the result will take about {in_bytes(stored)}, as it holds all {size.draws:,} draws of "
        "the IID shocks; `output.average_iid: true` stores the mean over them instead"
    ]


def bytes_needed(config: Config, size: Size) -> float:
    return sum(_needs(config, size).values())


def require_room(config: Config, size: Size) -> None:
    needs = _needs(config, size)
    purpose = f"solving {size.states:,} states" if size.states < 1e18 else "solving this model"
    require_memory(sum(needs.values()), purpose, max(needs, key=needs.__getitem__), "model")
    if max(size.states, size.actions) > LARGEST_INDEX:
        raise InputError(
            f"there may be at most {LARGEST_INDEX:,} states, and as many actions", "model"
        )


def require_room_for_expected_values(states: int, actions: int, dates: int) -> None:
    """For problems where that function has an entry for every state and action."""
    purpose = f"a table of expected values for {states:,} states by {actions:,} actions"
    require_memory(
        (48 + 16.0 * dates) * states * actions, purpose, "use `form: value`", "algorithm.form"
    )

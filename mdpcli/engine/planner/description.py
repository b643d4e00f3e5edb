"""Describing a plan in words."""

from mdpcli.engine.planner.plan import Plan


def method_of(plan: Plan) -> str:
    """Return the names of the shortcuts that a plan takes, for a result's `structure`."""
    program = plan.program
    if program.is_plain:
        return "full search"
    phrases = ["expectations once a step"]
    if not program.moves_with_actions_alone:
        post_state_count = program.space.shocks.markov_states * plan.moves.key_count
        phrases[0] += f" over {post_state_count:,} post-decision states"
    for transitions in plan.moves.transitions:
        if sum(factor.lottery is not None for factor in transitions.factors) > 1:
            phrases.append("independent moves one at a time")
    if len(program.noises) > 1:
        phrases.append("noises drawn in turn")
    if len(plan.branches) > 1:
        phrases.append(f"split into {len(plan.branches)} branches")
    for branch in plan.branches:
        *first_steps, last_step = branch.plan.steps
        if first_steps:
            phrases.append("future-only actions first")
        if branch.plan.has_one_best_move:
            phrases.append("one best move for many states")
        elif last_step.layout.choices or len(plan.branches) == 1:
            phrases += last_step.method.split(", ")
    return ", ".join(dict.fromkeys(phrases))

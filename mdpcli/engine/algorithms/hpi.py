"""Howard's policy iteration: evaluate the policy, improve it, until it stays the same.

An action is kept unless another is better by more than rounding, so that ties do not flip.
With taste shocks or a continuous choice this is Newton's method.
"""

from mdpcli.engine.algorithms.iteration import Iterate, Method, Step, iterate
from mdpcli.engine.algorithms.job import Job, Result
from mdpcli.engine.algorithms.policy_evaluation import Evaluator
from mdpcli.engine.algorithms.policy_improvement import improved_states
from mdpcli.engine.operators.policy import Rule


class _Howard(Method):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self._evaluator = Evaluator()
        self._held: Rule | None = None

    def settled(self, step: Step, accurate: bool) -> bool:
        if self._held is None or step.origin.value is None:
            return False
        outlook = self.operator.shocks.expect(step.origin.value)
        improved = improved_states(self.operator, step, self._held, outlook)
        if self.operator.discrete:
            choice = self._held.choice.copy()
            choice[improved] = step.rule.choice[improved]
            if (choice != step.rule.choice).any():
                step.rule = self.operator.rule(choice)
        return accurate and len(improved) == 0

    def advance(self, step: Step) -> Iterate:
        self._held = step.rule
        value, level, _ = self._evaluator.value(step.rule, self.operator.shocks.expect(step.value))
        self.policy_steps = self._evaluator.steps
        return Iterate(self.form.lift(value), value, level)


def solve(job: Job) -> Result:
    return iterate(job, _Howard(job))

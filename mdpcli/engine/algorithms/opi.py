"""Optimistic policy iteration: `v = T_sigma^m v`, for the sigma that is greedy for v."""

from mdpcli.engine.algorithms.iteration import Iterate, Method, Step, iterate
from mdpcli.engine.algorithms.job import Job, Result


class _Optimistic(Method):
    stops_on_change = True

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        m = job.settings.m
        self.schedule = [m] if isinstance(m, int) else m

    def advance(self, step: Step) -> Iterate:
        m = self.schedule[min(step.number, len(self.schedule)) - 1]
        value, point, rule, shocks = step.value, step.image, step.rule, self.operator.shocks
        if m > 1:  # the greedy step was the first of the m
            outlook = shocks.expect(value)
            if m > 2:
                outlook = rule.sweep(outlook, shocks.expect(rule.reward), m - 2)
            value = rule.value(outlook)
            point = self.form.lift(value)
            self.policy_steps += m - 1
        level = self.operator.beta**m * step.origin.level
        shed = step.span.level
        if abs(shed) > step.span.most - step.span.least:
            return Iterate(point - shed, value - shed, level + shed)
        return Iterate(point, value, level)


def solve(job: Job) -> Result:
    return iterate(job, _Optimistic(job))

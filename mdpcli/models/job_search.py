"""McCall's model of job search, with Markov wage offers and jobs that may end.

The state is (employed, wage). For an unemployed worker, the wage is the offer in hand. The model is
built as a table of state-action pairs, each with a reward and a distribution of the next state.
"""

import numpy as np
from pydantic import Field

from mdpcli.engine.markov.lottery import Lottery
from mdpcli.engine.markov.shocks import Shocks
from mdpcli.engine.markov.space import Axis, Space
from mdpcli.engine.operators.pair_search import PairTable
from mdpcli.engine.operators.pairs import Pairs
from mdpcli.engine.runtime import Array
from mdpcli.modelling.fields import Number, Share
from mdpcli.modelling.markov_shocks import MarkovShock
from mdpcli.modelling.objective import BETA
from mdpcli.modelling.primitives import Primitives, Size
from mdpcli.modelling.views import Findings, SimulationView, SolutionView
from mdpcli.models.shared.model import Model
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.formatting import format_brief
from mdpcli.reporting.labels import Phrase, name_in_words
from mdpcli.reporting.simulation_plots import distribution_chart, path_chart

REJECT, WORK = 0, 1  # the actions
UNEMPLOYED, EMPLOYED = 0, 1  # the points of the first axis
# A rough allowance for the dense tables of moves from each wage to each other, while building.
_BYTES_PER_PAIR_OF_WAGES = 150.0


class JobSearch(Model):
    """A worker takes a wage offer, or waits for the next.

    Rejecting pays c and brings a new offer. Working pays w, and the job lasts at that wage until
    it ends, with probability `separation`, and a new offer comes.
    """

    beta: Number | None = Field(0.98, description=BETA)
    c: Number = Field(1.0, description="unemployment compensation")
    separation: Share = Field(0.0, description="the chance that a job ends each period")
    wage: MarkovShock = Field(
        MarkovShock(rho=0.9, nu=0.2, size=200),
        description="log offers: an AR(1), or {values, matrix}",
    )

    def dimensions(self) -> Size:
        count = self.wage.count
        return Size(
            states=2 * count,
            actions=2,
            chain=count,
            outcomes=count + 1,
            extra_bytes=_BYTES_PER_PAIR_OF_WAGES * count**2,
        )

    def build(self, full_search: bool) -> Primitives:
        offers = self.wage.axis("wage", exponential=True)
        # A job freezes the wage, so the wage is a state that decisions move, and not a shock.
        space = Space(
            Axis("employed", np.arange(2)), Axis("wage", offers.values, start=offers.start)
        )
        actions = Axis("work", np.array([REJECT, WORK]))
        pairs = self._state_action_pairs(offers)
        no_shocks = Shocks(space.size)
        action_count = len(actions.values)
        operator = Pairs(self.discount, no_shocks, action_count, pairs, full_search)
        # `other_shocks` lets reports describe the Markov chain of offers, though it is not an axis.
        return Primitives(space, operator, actions, other_shocks=(offers,))

    def _state_action_pairs(self, offers: Axis) -> PairTable:
        """Tabulate three cases at each wage: rejecting an offer, accepting it, and having a job."""
        assert offers.matrix is not None
        count = len(offers.values)
        # The states are numbered with the unemployed first, at each wage, and then the employed.
        unemployed = np.arange(count)
        employed = count + unemployed

        # The possible next states, and their probabilities after each action. These tables have a
        # row for each wage, a column for each new offer, and a last column for keeping the job.
        next_states = np.column_stack([np.broadcast_to(unemployed, (count, count)), employed])
        if_rejecting = np.column_stack([offers.matrix, np.zeros(count)])
        keeps_job = np.full(count, 1 - self.separation)
        if_working = np.column_stack([self.separation * offers.matrix, keeps_job])

        # Stack the three cases. An employed worker cannot quit, and so has only the action WORK.
        states = np.concatenate([unemployed, unemployed, employed])
        actions = np.repeat([REJECT, WORK, WORK], count)
        rewards = np.concatenate([np.full(count, self.c), offers.values, offers.values])
        probabilities = np.vstack([if_rejecting, if_working, if_working])
        moves = Lottery.from_table(
            np.vstack([next_states, next_states, next_states]), probabilities
        )
        state_count = 2 * count
        return PairTable.of(state_count, states, actions, rewards, moves)

    def main_axis(self, space: Space) -> str:
        return "wage"

    def main_policy(self, solution: SolutionView) -> tuple[str, Array]:
        acceptance = solution.probability_of(WORK)[UNEMPLOYED]
        return "chance of accepting", np.broadcast_to(acceptance, solution.space.shape)

    def findings(self, solution: SolutionView) -> Findings:
        """Report the reservation wage, and whether every offer above it is accepted."""
        reservation_wage = _reservation_wage(solution)
        figures = {"reservation_wage": reservation_wage}
        if reservation_wage is None:
            return Findings(figures, ["Reject every offer."])
        is_high_enough = solution.space["wage"].values >= reservation_wage
        if (solution.policy[UNEMPLOYED, is_high_enough] == WORK).all():
            rule = "accept offers from there up"
        else:
            rule = "some higher offers are rejected"
        return Findings(figures, [f"The reservation wage is {reservation_wage:.5g}: {rule}."])

    def solution_charts(self, solution: SolutionView) -> list[Chart]:
        wages = solution.space["wage"].values
        reservation_wage = _reservation_wage(solution)
        title = ""
        if reservation_wage is not None:
            title = Phrase(name_in_words("reservation_wage"), f" {format_brief(reservation_wage)}")

        value_lines = [
            Line(wages, solution.value[UNEMPLOYED], label="holding the offer"),
            Line(wages, solution.value[EMPLOYED], label="employed"),
        ]
        value_panel = Panel(x_label="wage", y_label="value", lines=value_lines, title=title)
        policy_label, acceptance = self.main_policy(solution)
        policy_line = Line(wages, acceptance[UNEMPLOYED], style="step")
        policy_panel = Panel(
            x_label="wage offer", y_label=policy_label, lines=[policy_line], title=title
        )
        return [
            Chart("value", "The value function", [value_panel]),
            Chart("policy", "Which offers to accept", [policy_panel]),
        ]

    def simulation_charts(self, simulation: SimulationView) -> list[Chart]:
        return [
            path_chart(simulation, "wage", "employed", style="step"),
            distribution_chart(simulation, "wage"),
        ]


def _reservation_wage(solution: SolutionView) -> float | None:
    """Return the lowest offer that is accepted, or None if all are rejected."""
    is_accepted = solution.policy[UNEMPLOYED] == WORK
    if not is_accepted.any():
        return None
    return float(solution.space["wage"].values[is_accepted].min())

"""The chart of `mdp evaluate`: a policy's value beside the best value, and its loss."""

from mdpcli.engine.runtime import Array
from mdpcli.problems.problem import Problem
from mdpcli.problems.stored_values import array_at_date
from mdpcli.reporting.charts import Chart, Line, Panel
from mdpcli.reporting.labels import name_in_words
from mdpcli.reporting.panels import style_for
from mdpcli.reporting.slices import describe_slice, slice_along


def evaluation_chart(problem: Problem, value: Array, optimal_value: Array, loss: Array) -> Chart:
    """Return the chart of three arrays that are shaped like a solution's value.

    It shows date 0. The horizontal axis is the state variable that the model names as its main
    one, and each other state variable is held at one point.
    """
    space = problem.stored_space
    model = problem.config.model
    axis = space[model.main_axis(space)]

    def line(array: Array, label: str) -> Line:
        heights = slice_along(space, array_at_date(problem, array, date=0), axis.name)
        return Line(axis.values, heights, label, style_for(axis))

    x_label = name_in_words(axis.name)
    title = describe_slice(space, axis.name)
    value_lines = [line(optimal_value, "best policy"), line(value, "given policy")]
    value_label = model.value_noun(problem.primitives.sign)  # the sign is -1 for costs
    panels = [
        Panel(x_label, value_label, value_lines, title=title),
        Panel(x_label, "loss", [line(loss, label="")], title=title),
    ]
    return Chart("evaluation", "The given policy against the best", panels)

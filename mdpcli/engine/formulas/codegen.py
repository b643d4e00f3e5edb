"""Writing Python source for a model's formulas, for numba to compile.

The smaller parts of a formula are computed beforehand by NumPy. Each becomes a *column*: an array
that the generated code reads. Only the operations that combine columns are compiled. For
`crra(cash - cost, 2)`, where `cash` and `cost` are columns, the source is essentially

    def offsets(T, row, j): return (T.by_row[row, 0], T.by_row[row, 1] + T.by_choice[j, 1])
    def reward(T, O, i):
        v0, e0 = T.data[O[0] + i], T.errors[O[0] + i]
        v1, e1 = T.data[O[1]], T.errors[O[1]]
        v2, e2 = subtract(v0, e0, v1, e1)
        v3, e3 = utility(v2, T.utilities[0]), 0.0
        return v3

T holds the `Columns`, O has each column's offset for a row and a choice j, and i is a point. Every
value v comes with its rounding error e.

The source is made from the formula's shape alone. It never holds a name, a number or any other text
of the user's. So it is safe to run, and models of the same shape share their compiled code.
"""

import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mdpcli.engine.formulas import budget
from mdpcli.engine.formulas.arithmetic import OPERATIONS, PLAIN, subtract, utility_error
from mdpcli.engine.formulas.interpolation import interpolated
from mdpcli.engine.formulas.parser import Node, in_order
from mdpcli.engine.formulas.program import DATE, Layout, Program, Scope
from mdpcli.engine.formulas.tabulation import Table, flatten, placement_of, stored_axes
from mdpcli.engine.operators.utility import Utility, crra_utility, utility
from mdpcli.engine.runtime import Array
from mdpcli.engine.runtime.jit import inlined, unsigned, variant
from mdpcli.engine.runtime.memory import require_memory
from mdpcli.errors import InputError

# The memory for a column's entry: its value and its error, and the copies made on the way.
_BYTES_FOR_AN_ENTRY = 48.0
# The rough time, in nanoseconds, for a compiled reward, and again for each outcome of a mean in it.
_COST_OF_A_FORMULA = 3.0
# These operations call the mathematics library, and each adds this many nanoseconds.
_COST_OF_A_CALL = {"^": 15.0, "exp": 6.0, "log": 6.0, "crra": 20.0}

# Operations without their rounding errors. The arguments are values.
_PLAIN_TEMPLATES = {
    "+": "{0} + {1}",
    "-": "{0} - {1}",
    "*": "{0} * {1}",
    "/": "{0} / {1}",
    "negate": "-{0}",
    "if": "{1} if abs({0}) > 0 else {2}",
}
# Powers that need no call of `pow`. The argument is a value and its error.
_POWER_TEMPLATES: dict[object, str] = {
    2.0: "multiply({0}, {0})",
    3.0: "multiply({0}, *multiply({0}, {0}))",
    0.5: "sqrt({0})",
}

# The source for a reward that is one `Table`. It has the same functions as the source from `Code`.
TABLE_SOURCE = """
def offsets(T, row, j):
    return T.by_row[row, unsigned(min(np.int64(j), T.by_row.shape[1] - 1))] + T.by_choice[j, 0]
def reward(T, O, i):
    return T.data[O + i]
def store_point(T, O, i, S, k):
    S[k] = i
def store_choice(T, O, C, k):
    C[k] = O
def joint(T, S, C, k, m):
    return T.data[unsigned(np.int64(S[k] + C[m]))]
"""


class Columns(NamedTuple):
    """The arrays that generated code reads, stored end to end."""

    data: Array
    errors: Array  # the rounding error of each entry of `data`
    by_row: Array  # (rows, columns): offsets, which include where each column starts
    by_choice: Array  # (choices, columns)
    by_noise: Array  # (noises, columns): strides
    noise_sizes: Array  # (noises,): the number of outcomes
    utilities: tuple[Utility, ...]  # the lookup tables for each use of `crra`

    @classmethod
    def of(cls, rewards: Table) -> "Columns":
        """Return the columns for `TABLE_SOURCE`. A NaN becomes +inf, as in generated code."""
        data = rewards.data
        if np.isnan(data.max()):
            data = np.where(np.isnan(data), np.inf, data)
        return cls(
            data=data,
            errors=data[:0],
            by_row=rewards.by_row.view(np.uint64),
            by_choice=rewards.by_choice.view(np.uint64).reshape(-1, 1),
            by_noise=np.empty((0, 0), np.uint64),
            noise_sizes=np.empty(0, np.int64),
            utilities=(crra_utility(0.0),),
        )


class Code:
    """The source for a reward in one layout, and the recipe for the columns that it reads.

    The source always defines `offsets` and `reward`. The reward is -inf where a test fails. It is
    +inf in place of NaN, so that a faulty pair wins every search and is noticed.

    With `with_motion` it also defines `expected(T, O, i, grids, future)`: the mean of `future`,
    an array over the grid points, at the next state.

    With `searched`, the actions of a monotone search, it also has the reward in three stages.
    `store_point(T, O, i, S, k)` writes the parts that do not vary with those actions into slot k of
    S. `store_choice(T, O, C, m)` writes the parts that do, but do not vary by point, into slot m of
    C. `joint(T, S, C, k, m)` finishes the reward from the two slots.

    Attributes:
        source: The Python source.
        cost: The rough time for one reward, in nanoseconds.
        point_width: The number of floats in a slot of S.
        choice_width: The number of floats in a slot of C.
    """

    def __init__(
        self,
        program: Program,
        layout: Layout,
        tests: Sequence[Node],
        reward: Node,
        with_motion: bool = False,
        searched: Collection[str] = (),
    ) -> None:
        self._program = program
        self._layout = layout
        self._tests = tests
        self._reward = reward
        self._searched = searched
        self._columns: list[Node] = []
        self._curvatures: list[Node] = []  # the second arguments of `crra` that are constant
        self._variable_count = 0
        roots = [*tests, reward, *program.motion] if with_motion else [*tests, reward]
        self._tabulated = {node for node in in_order(*roots) if self._is_tabulated(node)}
        self._unread = self._curvatures_only(roots)
        self.cost = _COST_OF_A_FORMULA
        self.point_width = 0
        self.choice_width = 0

        lines = ["def reward(T, O, i):", *self._reward_lines({})]
        cost_of_the_reward = self.cost
        if with_motion:
            lines += self._expected_function()
        if searched:
            lines += self._staged_functions()
        self.cost = cost_of_the_reward
        if not self._columns:
            self._columns.append(program.linker.number(1))  # numba cannot type an empty tuple
        self.source = "\n".join([*lines, *self._offsets_function()])
        self._place_columns()

    def _is_tabulated(self, node: Node) -> bool:
        """Return whether a node is a column, if no larger part that holds it is one."""
        if node.op not in OPERATIONS and node.op != "mean":
            return True
        layout = self._layout
        axes = self._program.axes_of(node)
        is_small = self._program.size(stored_axes(layout, axes)) <= budget.MAX_INTERPRETED_ENTRIES
        if not is_small and axes - {DATE}:
            return False
        if node.op == "mean":
            return True
        if self._searched:
            # A column over two of these groups would have more entries than the search has steps.
            other_actions = set(layout.choices).difference(self._searched)
            groups = (layout.points, self._searched, other_actions)
            return sum(not axes.isdisjoint(group) for group in groups) <= 1
        if DATE in axes and self._program.expectations.are_used_by(node):
            # Such a column would serve one step only, so it should be much smaller than the search.
            return axes.isdisjoint(layout.points) or axes.isdisjoint(layout.choices)
        has_every_point = bool(layout.points) and axes.issuperset(layout.points)
        return not has_every_point or axes.isdisjoint(layout.choices)

    def _has_constant_curvature(self, node: Node) -> bool:
        return node.op == "crra" and self._program.axes_of(node.args[1]) <= {DATE}

    def _curvatures_only(self, roots: Sequence[Node]) -> set[Node]:
        """Return the constants that only `crra` uses. It reads its own tables in their place."""
        curvatures = set()
        read = set(roots)
        for node in in_order(*roots, leaves=self._tabulated):
            if node in self._tabulated:
                continue
            if self._has_constant_curvature(node):
                read.add(node.args[0])
                curvatures.add(node.args[1])
            else:
                read.update(node.args)
        return curvatures - read

    def _needs_no_column(self, node: Node) -> bool:
        is_zero = node.op == "number" and node.value == 0
        return is_zero or node in self._unread

    # The columns.

    def _place_columns(self) -> None:
        program = self._program
        self._placements = [
            placement_of(program, self._layout, program.axes_of(node)) for node in self._columns
        ]
        sizes = [program.size(placement.axes) for placement in self._placements]
        purpose = "tabulating the noises' distributions"  # nothing else can be this large
        require_memory(_BYTES_FOR_AN_ENTRY * sum(sizes), purpose, "use smaller grids")
        starts = np.cumsum([0, *sizes[:-1]]).astype(np.uint64)
        self._by_row = _as_columns(placement.by_row for placement in self._placements) + starts
        self._by_choice = _as_columns(placement.by_choice for placement in self._placements)
        self._by_noise = _as_columns(placement.by_noise for placement in self._placements)

    def columns(self, scope: Scope) -> Columns:
        """Compute the columns on the scope's date."""
        program = self._program
        data = []
        errors = []
        for value, placement in zip(scope(self._columns), self._placements, strict=True):
            data.append(flatten(program, value.number, placement.axes))
            errors.append(flatten(program, value.error, placement.axes))

        utilities = []
        for curvature in scope(self._curvatures):
            exponent, _ = subtract(1.0, 0.0, *curvature)  # exactly 0 if that is so on paper
            if not np.isfinite(exponent).all():
                message = "the second argument of `crra` is not a finite number"
                raise InputError(message, "model.reward")
            utilities.append(crra_utility(1 - exponent.item()))
        return Columns(
            data=np.concatenate(data),
            errors=np.concatenate(errors),
            by_row=self._by_row,
            by_choice=self._by_choice,
            by_noise=self._by_noise,
            noise_sizes=np.array([program.sizes[name] for name in program.noises], np.int64),
            utilities=tuple(utilities or [crra_utility(0.0)]),
        )

    # The functions of the source. `known` maps each node that has been computed to its number n,
    # which makes its variables' names `vn` and `en`.

    def _offsets_function(self) -> list[str]:
        lines = ["def offsets(T, row, j):", " return ("]
        for column, node in enumerate(self._columns):
            if self._program.axes_of(node).isdisjoint(self._layout.choices):
                lines.append(f"  T.by_row[row, {column}],")
            else:
                lines.append(f"  T.by_row[row, {column}] + T.by_choice[j, {column}],")
        return [*lines, " )"]

    def _reward_lines(self, known: dict[Node, int]) -> list[str]:
        lines = []
        for test in self._tests:
            lines += self._lines_for(test, known, " ")
            lines.append(f" if not abs(v{known[test]}) > 0: return -np.inf")
        lines += self._lines_for(self._reward, known, " ")
        result = f"v{known[self._reward]}"
        return [*lines, f" return {result} if {result} == {result} else np.inf"]

    def _staged_functions(self) -> list[str]:
        """Return the source of `store_point`, `store_choice` and `joint`."""
        axes_of = self._program.axes_of
        roots = [*self._tests, self._reward]
        one_sided = {
            node
            for node in in_order(*roots)
            if axes_of(node).isdisjoint(self._layout.points)
            or axes_of(node).isdisjoint(self._searched)
        }
        stored = [
            node
            for node in in_order(*roots, leaves=one_sided)
            if node in one_sided and not self._needs_no_column(node)
        ]
        by_point = [node for node in stored if axes_of(node).isdisjoint(self._searched)]
        by_choice = [node for node in stored if node not in by_point]
        # The variable that holds each float of a slot, such as "v3".
        known: dict[Node, int] = {}
        point_lines, point_slot = self._store_lines(by_point, "S", known)
        choice_lines, choice_slot = self._store_lines(by_choice, "C", known)
        self.point_width = len(point_slot)
        self.choice_width = len(choice_slot)

        reads = [f" e{number} = 0.0" for number in known.values()]
        for array, index, slot in (("S", "k", point_slot), ("C", "m", choice_slot)):
            for place, variable in enumerate(slot):
                reads.append(f" {variable} = {_slot_entry(array, len(slot), index, place)}")
        return [
            "def store_point(T, O, i, S, k):",
            *point_lines,
            "def store_choice(T, O, C, k):",
            *choice_lines,
            "def joint(T, S, C, k, m):",
            *reads,
            *self._reward_lines(known),
        ]

    def _store_lines(
        self, nodes: Sequence[Node], array: str, stored: dict[Node, int]
    ) -> tuple[list[str], list[str]]:
        """Return the lines that write the nodes into slot k of `array`, and the slot's variables.

        The nodes' numbers are added to `stored`.
        """
        lines = []
        slot = []
        known: dict[Node, int] = {}
        for node in nodes:
            lines += self._lines_for(node, known, " ")
            stored[node] = known[node]
            slot.append(f"v{known[node]}")
            if node in self._program.careful:
                slot.append(f"e{known[node]}")
        for place, variable in enumerate(slot):
            lines.append(f" {_slot_entry(array, len(slot), 'k', place)} = {variable}")
        return [*lines, " return"], slot

    def _expected_function(self) -> list[str]:
        program = self._program
        known: dict[Node, int] = {}
        loops = self._loops_over_noise(program.motion, known, " ")
        lines = ["def expected(T, O, i, grids, future):", " total = 0.0", *loops.lines]
        indent = loops.indent
        weight = loops.probability
        if program.survival is not None:
            lines += self._lines_for(program.survival, known, indent)
            lines.append(f"{indent}if v{known[program.survival]} != 0:")
            indent += " "
            weight += f" * v{known[program.survival]}"
        for state, move in enumerate(program.moves):
            lines += self._lines_for(move, known, indent)
            lines.append(f"{indent}grids.point[{state}, 0] = v{known[move]}")
            lines.append(f"{indent}grids.point[{state}, 1] = e{known[move]}")
        lines.append(f"{indent}total += {weight} * interpolated(grids, future)")
        return [*lines, " return total"]

    def _loops_over_noise(
        self, roots: Sequence[Node], known: dict[Node, int], indent: str
    ) -> "_Loops":
        """Return nested loops over the possible outcomes of the noises in some formulas."""
        program = self._program
        lines = []
        probability = "1.0"
        for k, noise in enumerate(program.noises):
            if noise not in program.axes_of(*roots):
                continue
            chance = program.chance(noise)
            self._tabulated.add(chance)
            lines.append(f"{indent}for n{k} in range(unsigned(T.noise_sizes[{k}])):")
            indent += " "
            lines += self._lines_for(chance, known, indent)
            lines.append(f"{indent}if not v{known[chance]} > 0: continue")
            probability += f" * v{known[chance]}"
        return _Loops(lines, indent, probability)

    def _lines_for(self, root: Node, known: dict[Node, int], indent: str) -> list[str]:
        """Return the lines that compute a formula from what is `known`, and add to `known`."""
        means = [node for node in in_order(root, leaves=self._tabulated) if node.op == "mean"]
        lines = []
        for node in in_order(root, leaves={*self._tabulated, *means, *known}):
            if node in known:
                continue
            number = self._variable_count
            self._variable_count += 1
            if node.op == "mean" and node not in self._tabulated:
                lines += self._mean_lines(node, number, known, indent)
            else:
                lines.append(f"{indent}v{number}, e{number} = {self._expression(node, known)}")
            known[node] = number
        return lines

    def _mean_lines(
        self, mean: Node, number: int, known: dict[Node, int], indent: str
    ) -> list[str]:
        (inside,) = mean.args
        outcome_count = self._program.size(mean.uses.intersection(self._program.noises))
        self.cost += _COST_OF_A_FORMULA * outcome_count
        known = dict(known)  # what is computed inside the loops must not be used after them
        loops = self._loops_over_noise([inside], known, indent)
        lines = [f"{indent}v{number} = e{number} = 0.0", *loops.lines]
        lines += self._lines_for(inside, known, loops.indent)
        return [*lines, f"{loops.indent}v{number} += {loops.probability} * v{known[inside]}"]

    def _expression(self, node: Node, known: dict[Node, int]) -> str:
        """Return the source for a node's value and its rounding error."""
        if self._needs_no_column(node):
            return "0.0, 0.0"
        if node in self._tabulated:
            return self._column_expression(node)

        is_careful = node in self._program.careful
        values = [f"v{known[arg]}" for arg in node.args]
        with_errors = [f"v{known[arg]}, e{known[arg]}" for arg in node.args]
        last = node.args[-1]
        if node.op in PLAIN and not is_careful:
            return f"({_PLAIN_TEMPLATES[node.op].format(*values)}), 0.0"
        if self._has_constant_curvature(node):
            tables = f"T.utilities[{_position_in(self._curvatures, last)}]"
            if is_careful:
                return f"utility_with_error({with_errors[0]}, {tables})"
            return f"utility({values[0]}, {tables}), 0.0"
        if node.op == "^" and last.op == "number" and last.value in _POWER_TEMPLATES:
            return _POWER_TEMPLATES[last.value].format(with_errors[0])
        self.cost += _COST_OF_A_CALL.get(node.op, 0.0)
        return f"{OPERATIONS[node.op].__name__}({', '.join(with_errors)})"

    def _column_expression(self, node: Node) -> str:
        axes = self._program.axes_of(node)
        column = _position_in(self._columns, node)
        position = f"O[{column}]"
        if not axes.isdisjoint(self._layout.points):
            position += " + i"
        for k, noise in enumerate(self._program.noises):
            if noise in axes:
                position += f" + n{k} * T.by_noise[{k}, {column}]"
        error = f"T.errors[{position}]" if node in self._program.careful else "0.0"
        return f"T.data[{position}], {error}"


class _Loops(NamedTuple):
    lines: list[str]
    indent: str  # of the innermost loop's body
    probability: str  # the source for the probability of the current outcomes


def _position_in(nodes: list[Node], node: Node) -> int:
    """Return a node's position in a list, to which it is added if it is new."""
    if node not in nodes:
        nodes.append(node)
    return nodes.index(node)


def _slot_entry(array: str, width: int, slot: str, place: int) -> str:
    return f"{array}[unsigned({width}) * {slot} + unsigned({place})]"


def _as_columns(offsets: Iterable[Any]) -> Array:
    """Return vectors of equal length as the columns of a matrix of unsigned integers."""
    return np.ascontiguousarray(np.array(list(offsets), np.uint64).T)


@inlined
def _utility_with_error(consumption: float, error: float, tables: Utility) -> tuple[float, float]:
    value = utility(consumption, tables)
    return value, utility_error(value, consumption, error, tables.power)


@inlined
def _reciprocal_utility(consumption: float, tables: Utility) -> float:
    return -np.inf if consumption <= 0 else tables.scale / consumption


def for_vector_instructions(source: str, columns: Columns) -> str:
    """Return a source that gives the same rewards, and that loops can vectorise if gamma is 2.

    `utility` then only divides, but its branches for other gammas would keep a loop scalar.
    """
    if any(tables.power != -1 for tables in columns.utilities):
        return source
    return source.replace("= utility(", "= reciprocal_utility(")


def name_of(source: str) -> str:
    """Return a name for a source, by which the kernels that are built on it are cached."""
    return hashlib.sha256(source.encode()).hexdigest()[:24]


@cache
def load(source: str, function: str) -> Callable[..., Any]:
    """Return one of a source's functions, ready to be called from a kernel."""
    namespace: dict[str, Any] = {operation.__name__: operation for operation in OPERATIONS.values()}
    namespace |= {
        "np": np,
        "unsigned": unsigned,
        "interpolated": interpolated,
        "utility": utility,
        "reciprocal_utility": _reciprocal_utility,
        "utility_with_error": _utility_with_error,
    }
    exec(compile(source, "<formulas>", "exec"), namespace)  # no text of the user's is in it
    loaded: Callable[..., Any] = variant(name_of(source), inlined)(namespace[function])
    return loaded

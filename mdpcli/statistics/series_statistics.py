"""The statistics of every series under the exact distribution, at each date and over all dates.

A *series* is a quantity that is reported for each state-action pair: a state variable, a shock, an
action, the reward, or something that the model defines, such as consumption. Its values are either
numbers or *labels*, which are words such as `employed`. *Mass* is probability. In a model that can
end, the mass at a date sums to the share of agents who have not yet exited.

`describe` turns values and their weights into statistics, in one of two forms:

    {"mean": 1.2, "sd": 0.4, "quantiles": {"0.01": 0.3, ...}, "gini": 0.2}    for numbers
    {"shares": {"employed": 0.9, "unemployed": 0.1}}                          for labels

It leaves out "gini" if any value is negative. An action's statistics are of those to whom it
applies. If there is nobody, they are `{}`, and their entries in lists by date are None.

*Noise* is drawn after the decision, so a series that uses it is random even at a given pair. Its
outcomes are listed exactly unless there are too many, as for a sum of ten continuous noises. Its
statistics then come from a random sample, and a warning says so. The mean is still exact, since it
can be computed without listing the outcomes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.formulas.budget import TooLarge
from mdpcli.engine.formulas.sampling import UNSEEN, Steps
from mdpcli.engine.markov.weighted import QUANTILES, describe, mean
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Noise, Pairs, WeightedValues
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import weighted_series

# The most outcomes of one series to list at one date. Sorting them takes about a second.
_MAX_OUTCOMES_AT_A_DATE = 5e6
# The most outcomes of one series to keep over all dates. They take a few hundred megabytes.
_MAX_OUTCOMES_IN_ALL = 2e7
# With this many draws, a standard deviation is typically within 0.2% of the truth.
_SAMPLE_SIZE = 200_000


class SeriesStatistics:
    """Gathers the distribution of each series, one date after another, and describes it.

    Call `add_date` for each date in order, or just once for a stationary distribution. Then read
    `pooled`, `by_date` and `warnings`.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        # For each date, the distribution of each series.
        self._distributions: list[dict[str, WeightedValues]] = []
        # For each date, the exact mean of each numeric series that uses noise.
        self._exact_means: list[dict[str, float]] = []
        # For each date, the mass of the agents who have not exited.
        self._total_mass: list[float] = []
        # The names of the series that had to be sampled at one date or more.
        self._sampled: list[str] = []
        date_count = problem.config.model.horizon or 1
        self._max_outcomes = min(_MAX_OUTCOMES_AT_A_DATE, _MAX_OUTCOMES_IN_ALL / date_count)
        self._sample_size = max(1, min(_SAMPLE_SIZE, int(self._max_outcomes)))

    def add_date(self, marginals: Mapping[str, Array], pairs: Pairs, mass: Array) -> None:
        """Add the next date.

        `marginals` has, for each state variable and each shock, the mass on each of its values.
        `pairs` are the state-action pairs that occur, and `mass` is the mass on each of them.
        """
        date = len(self._distributions)
        distributions = {}
        for name, marginal in marginals.items():
            has_mass = marginal > 0
            values = self._problem.space[name].values
            distributions[name] = WeightedValues(values[has_mass], marginal[has_mass])
        # This adds the other series. For one that uses noise, each value is a mean given a pair.
        distributions.update(weighted_series(self._problem, pairs, mass, date))

        exact_means = {}
        noise = self._problem.primitives.noise
        if noise is not None:
            for name, labels in noise.series.items():
                is_numeric = not labels
                if is_numeric:
                    means_given_pair, weights = distributions[name]
                    exact_means[name] = mean(means_given_pair, weights)
            # Those means hide the spread that the noise adds, so replace them by its outcomes.
            distributions.update(self._over_noise(noise, pairs, mass, date))
        self._distributions.append(distributions)
        self._exact_means.append(exact_means)
        self._total_mass.append(float(mass.sum()))

    def _over_noise(
        self, noise: Noise, pairs: Pairs, mass: Array, date: int
    ) -> dict[str, WeightedValues]:
        """Return the distribution of each series that uses noise: exact, or else sampled."""
        distributions = {}
        too_large = []
        for name in noise.series:
            try:
                distributions[name] = noise.distribution(
                    name, pairs, mass, date, self._max_outcomes
                )
            except TooLarge:
                too_large.append(name)
        if too_large:
            sample = self._sample(noise, pairs, mass, date)
            weights = np.full(self._sample_size, mass.sum() / self._sample_size)
            for name in too_large:
                distributions[name] = WeightedValues(sample[name], weights)
                if name not in self._sampled:
                    self._sampled.append(name)
        return distributions

    def _sample(self, noise: Noise, pairs: Pairs, mass: Array, date: int) -> dict[str, Array]:
        """Return `_sample_size` equally weighted draws of each series that uses noise."""
        size = self._sample_size
        # Only the noise is random. The pairs are taken at equal steps of cumulative mass, so each
        # pair appears about in proportion to its mass.
        cumulative_mass = np.cumsum(mass)
        step_midpoints = cumulative_mass[-1] * (np.arange(size) + 0.5) / size
        chosen_pairs = np.searchsorted(cumulative_mass, step_midpoints)
        steps = Steps(
            dates=np.full(size, date),
            states=pairs.states[chosen_pairs],
            actions=pairs.actions[chosen_pairs],
            # `UNSEEN` says that the next state is unknown, so the noise is not conditioned on it.
            next_points=np.full(size, UNSEEN),
        )
        # The seed is not the user's, so that these statistics depend on the model alone.
        return noise.sample(steps, seed=date)

    @property
    def warnings(self) -> list[str]:
        """A warning for each series whose statistics come from a sample."""
        warnings = []
        for name in self._sampled:
            if self._has_mean_to_correct(name):
                consequence = "only its mean is exact; its other statistics are"
            else:
                consequence = "its shares are"
            warnings.append(
                f"the noise gives {name} too many outcomes to list, so {consequence} estimated "
                f"from {self._sample_size:,} random draws"
            )
        return warnings

    def _has_mean_to_correct(self, name: str) -> bool:
        """Return whether a series was sampled, and has an exact mean to replace the sample's."""
        # Every date has exact means for the same series, so it is enough to look at the first.
        return name in self._sampled and name in self._exact_means[0]

    def pooled(self, date_weights: Array) -> dict[str, Any]:
        """Return each series' statistics over all dates.

        A date counts by its mass times its entry in `date_weights`, which is shaped (date,).
        """
        date_weights = date_weights[: len(self._distributions)]  # everyone may exit early
        statistics = {}
        for name in self._distributions[0]:
            dated = [distributions[name] for distributions in self._distributions]
            if len(dated) == 1:
                statistics[name] = describe(*dated[0])
            else:
                values = np.concatenate([distribution.values for distribution in dated])
                weights = np.concatenate([distribution.weights for distribution in dated])
                lengths = [len(distribution.weights) for distribution in dated]
                statistics[name] = describe(values, weights * date_weights.repeat(lengths))
            if self._has_mean_to_correct(name):
                dated_means = np.array([means[name] for means in self._exact_means])
                statistics[name]["mean"] = mean(dated_means, date_weights * self._total_mass)
        return statistics

    def by_date(self, date_count: int) -> dict[str, Any]:
        """Return each series' statistics, each as a list with an entry for every date.

        No dates are added once everyone has exited. The entries for those dates are None.
        """
        empty_date_count = date_count - len(self._distributions)
        statistics = {}
        for name in self._distributions[0]:
            dated = [describe(*distributions[name]) for distributions in self._distributions]
            if self._has_mean_to_correct(name):
                for record, exact_means in zip(dated, self._exact_means, strict=True):
                    record["mean"] = exact_means[name]
            has_labels = self._distributions[0][name].values.dtype.kind == "U"
            dated += [{} for _ in range(empty_date_count)]
            statistics[name] = _as_lists(dated, has_labels)
        return statistics


def _as_lists(dated: Sequence[Mapping[str, Any]], has_labels: bool) -> dict[str, Any]:
    """Turn one series' statistics at each date into a list by date for each statistic.

    For example, `[{"mean": 1}, {"mean": 2}, {}]` gives `{"mean": [1, 2, None]}`.
    """

    def list_by_date(
        records: Sequence[Mapping[str, Any]], key: str, if_missing: float | None = None
    ) -> list[Any]:
        return [record.get(key, if_missing) if record else None for record in records]

    if has_labels:
        shares = [record.get("shares", {}) for record in dated]
        distinct_labels = dict.fromkeys(label for at_date in shares for label in at_date)
        by_label = {label: list_by_date(shares, label, if_missing=0.0) for label in distinct_labels}
        return {"shares": by_label}

    quantiles = [record.get("quantiles", {}) for record in dated]
    lists: dict[str, Any] = {
        "mean": list_by_date(dated, "mean"),
        "sd": list_by_date(dated, "sd"),
        "quantiles": {str(level): list_by_date(quantiles, str(level)) for level in QUANTILES},
    }
    if any("gini" in record for record in dated):
        lists["gini"] = list_by_date(dated, "gini")
    return lists

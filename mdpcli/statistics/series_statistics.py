"""The statistics of every series under the exact distribution, at each date and over all dates.

A series that uses noise is described over the noise's outcomes. They are listed exactly unless
there are too many, as for a sum of ten continuous noises. Its mean is then still exact, but its
other statistics come from a random sample, and a warning says so.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mdpcli.engine.formulas.budget import TooLarge
from mdpcli.engine.formulas.sampling import UNSEEN, Steps
from mdpcli.engine.markov.weighted import describe, mean
from mdpcli.engine.runtime import Array
from mdpcli.modelling.primitives import Noise, Pairs, WeightedValues
from mdpcli.problems.problem import Problem
from mdpcli.problems.series import weighted_series

# The outcomes of a series are sorted and kept for every date. These limits hold that to about a
# second for one date, and to a few hundred megabytes for all dates.
_MAX_OUTCOMES_AT_A_DATE = 5e6
_MAX_OUTCOMES_IN_ALL = 2e7
# With this many draws, a standard deviation is typically within 0.2% of the truth.
_SAMPLE_SIZE = 200_000


class SeriesStatistics:
    """Gathers the distribution of each series, one date after another, and describes it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._distributions: list[dict[str, WeightedValues]] = []  # by date
        # The exact mean of each series that uses noise, by date.
        self._exact_means: list[dict[str, float]] = []
        self._total_mass: list[float] = []  # by date
        self._sampled: dict[str, None] = {}  # an ordered set of names
        dates = problem.config.model.horizon or 1
        self._max_outcomes = min(_MAX_OUTCOMES_AT_A_DATE, _MAX_OUTCOMES_IN_ALL / dates)
        self._sample_size = max(1, min(_SAMPLE_SIZE, int(self._max_outcomes)))

    def add_date(self, marginals: Mapping[str, Array], pairs: Pairs, mass: Array) -> None:
        """Add the next date, given the mass along each axis and on each pair that is taken."""
        date = len(self._distributions)
        distributions = {}
        for name, marginal in marginals.items():
            has_mass = marginal > 0
            values = self._problem.space[name].values
            distributions[name] = WeightedValues(values[has_mass], marginal[has_mass])
        distributions.update(weighted_series(self._problem, pairs, mass, date))

        exact_means = {}
        noise = self._problem.primitives.noise
        if noise is not None:
            for name, labels in noise.series.items():
                if not labels:
                    exact_means[name] = mean(*distributions[name])
            distributions.update(self._over_noise(noise, pairs, mass, date))
        self._distributions.append(distributions)
        self._exact_means.append(exact_means)
        self._total_mass.append(float(mass.sum()))

    def _over_noise(
        self, noise: Noise, pairs: Pairs, mass: Array, date: int
    ) -> dict[str, WeightedValues]:
        """Return the distribution of each series that uses noise."""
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
                self._sampled[name] = None
        return distributions

    def _sample(self, noise: Noise, pairs: Pairs, mass: Array, date: int) -> dict[str, Array]:
        """Return each series that uses noise, at pairs that are evenly spread through the mass."""
        size = self._sample_size
        cumulative = np.cumsum(mass)
        rows = np.searchsorted(cumulative, cumulative[-1] * (np.arange(size) + 0.5) / size)
        steps = Steps(
            dates=np.full(size, date),
            states=pairs.states[rows],
            actions=pairs.actions[rows],
            next_points=np.full(size, UNSEEN),
        )
        # The seed is not the user's, so that these statistics depend on the model alone.
        return noise.sample(steps, seed=date)

    @property
    def warnings(self) -> list[str]:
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
        """Return whether a series was sampled and is numeric, so that it has an exact mean."""
        return name in self._sampled and name in self._exact_means[0]

    def pooled(self) -> dict[str, Any]:
        """Return each series' statistics over all the dates, each weighted by its mass."""
        statistics = {}
        for name in self._distributions[0]:
            dated = [distributions[name] for distributions in self._distributions]
            if len(dated) == 1:
                statistics[name] = describe(*dated[0])
            else:
                values = np.concatenate([distribution.values for distribution in dated])
                weights = np.concatenate([distribution.weights for distribution in dated])
                statistics[name] = describe(values, weights)
            if self._has_mean_to_correct(name):
                dated_means = np.array([means[name] for means in self._exact_means])
                statistics[name]["mean"] = mean(dated_means, np.array(self._total_mass))
        return statistics

    def by_date(self, dates: int) -> dict[str, Any]:
        """Return each series' statistics as lists by date, with None once everyone has exited."""
        statistics = {}
        for name in self._distributions[0]:
            dated = [describe(*distributions[name]) for distributions in self._distributions]
            if self._has_mean_to_correct(name):
                for record, exact_means in zip(dated, self._exact_means, strict=True):
                    record["mean"] = exact_means[name]
            statistics[name] = _as_lists(dated, padding=[None] * (dates - len(dated)))
        return statistics


def _as_lists(dated: Sequence[Mapping[str, Any]], padding: list[None]) -> dict[str, Any]:
    """Turn one series' statistics at each date into a list by date for each statistic."""

    def listed(records: Sequence[Mapping[str, Any]], key: str, default: float | None) -> list[Any]:
        return [record.get(key, default) for record in records] + padding

    if "shares" in dated[0]:
        shares = [record["shares"] for record in dated]
        labels = dict.fromkeys(label for shares_at_date in shares for label in shares_at_date)
        return {"shares": {label: listed(shares, label, 0.0) for label in labels}}

    quantiles = [record["quantiles"] for record in dated]
    lists: dict[str, Any] = {
        "mean": listed(dated, "mean", None),
        "sd": listed(dated, "sd", None),
        "quantiles": {level: listed(quantiles, level, None) for level in quantiles[0]},
    }
    if any("gini" in record for record in dated):
        lists["gini"] = listed(dated, "gini", None)
    return lists

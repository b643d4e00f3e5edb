"""The literature's models in `configs/`, against answers found by brute force."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import CONFIGS, reference

import mdpcli


def solve(name, **overrides):
    solution = mdpcli.solve(CONFIGS / f"{name}.yaml", overrides=overrides)
    assert solution.converged and solution.warnings == []
    return solution


@pytest.mark.parametrize("name", ["career", "car_rental", "job_ladder", "firm_exit", "foraging"])
def test_values(name):
    solution, exact = solve(name), reference("gallery")[name]
    value = solution.value[0] if solution.summary["horizon"] else solution.value
    assert np.abs(value - exact).max() <= solution.error_bound + 1e-10


def test_firms_exit_below_a_threshold_and_are_replaced():
    solution = solve("firm_exit")
    stays = solution.action == "stay"
    assert (
        solution.grids["z"][stays].min() == approx(1.69584, abs=5e-6)
        and stays[stays.argmax() :].all()
    )
    summary = mdpcli.simulate(solution).summary
    assert summary["lifetime"] == approx(46.5424, abs=5e-5)
    assert summary["stationary"]["z"]["mean"] == approx(2.15495, abs=5e-6)
    assert summary["stationary"]["choice"]["shares"]["leave"] == approx(1 / summary["lifetime"])


def test_a_foragers_value_is_its_chance_of_surviving():
    solution = solve("foraging")
    assert mdpcli.simulate(solution).summary["surviving"][10] == approx(solution.value[0, 7])


def test_life_cycle():
    solution = solve("life_cycle")
    assert "verified from the reward's form" in solution.summary["structure"]
    np.testing.assert_allclose(solution.value[0], reference("gallery")["life_cycle"], rtol=1e-13)
    summary = mdpcli.simulate(solution).summary
    wealth = summary["by_date"]["a"]["mean"]
    found = wealth[20], wealth[44], summary["surviving"][44], summary["all_dates"]["a"]["mean"]
    assert found == approx((0.27453, 4.36970, 0.80052, 1.37720), abs=5e-6)


def test_occupations():
    solution = solve("occupations")
    assert solution.value.shape == (41, 41, 41, 11, 2) and "policy" not in solution
    assert solution.value[0, 0, 0, 0, 1] == approx(358_735.84, abs=5e-3)
    by_date = mdpcli.simulate(solution).summary["by_date"]
    shares = np.array([by_date["choice"]["shares"][k] for k in solution.action_grid.tolist()])
    assert shares[:, 0] == approx([0.25926, 0.11574, 0.62114, 0.00386], abs=5e-6)
    assert shares[:, 39] == approx([0.15888, 0.82839, 0, 0.01273], abs=5e-6)
    earned = np.array(by_date["reward"]["mean"]) @ 0.95 ** np.arange(40)
    assert earned == approx(solution.value[0, 0, 0, 0, 1], rel=1e-12)


def test_buffer_stock():
    solution = mdpcli.solve(CONFIGS / "buffer_stock.yaml")
    # The hand-written values are themselves within 1e-5 of the exact ones.
    assert (
        np.abs(solution.value - reference("buffer_stock")["value"]).max()
        < 1e-5 + solution.error_bound
    )
    assert not solution.warnings


def test_portfolio():
    solution = mdpcli.solve(CONFIGS / "portfolio.yaml")
    assert solution.converged and "linear moves left unlisted" in solution.summary["structure"]
    np.testing.assert_allclose(solution.value[0], reference("portfolio")["value"], rtol=1e-12)
    assert solution.value[0, 0] == approx(-217_215.058, abs=5e-4)


def test_substitution():
    assert solve("substitution").summary["gain"] == approx(4.50320, abs=1e-5)


def test_leaving_the_grid_is_found_among_millions_of_states():
    overrides = {
        "model.next.xa": "xa + (choice == job_a)",
        "model.horizon": 2,
        "output.figures": {},
    }
    (warning,) = mdpcli.solve(CONFIGS / "occupations.yaml", overrides=overrides).warnings
    assert "sends xa beyond its grid, as far as 41" in warning


def test_noises_cost_their_sum_and_not_their_product():
    """With 120 cars a lot there are 29 million outcomes, and too many transitions to list."""
    solution, cars = solve("car_rental", **{"model.parameters.size": 6}), np.arange(121)

    def lot(wanted, back):
        left = stats.poisson.pmf(cars[:, None] - cars, wanted)
        left[:, 0] = stats.poisson.sf(cars - 1, wanted)
        filled = stats.poisson.pmf(cars - cars[:, None], back)
        filled[:, -1] = stats.poisson.sf(119 - cars, back)
        return 10 * (cars - left @ cars), left @ filled

    (rent_north, P_north), (rent_south, P_south) = lot(18, 18), lot(24, 12)
    moved = solution.action
    i, j = np.minimum(cars[:, None] - moved, 120), np.minimum(cars + moved, 120)
    later = (P_north @ solution.value @ P_south.T)[i, j]
    np.testing.assert_allclose(
        rent_north[i] + rent_south[j] - 2 * abs(moved) + 0.9 * later, solution.value, atol=2e-5
    )
    mass, ready = mdpcli.stationary(solution), np.zeros((121, 121))
    np.add.at(ready, (i, j), mass)
    np.testing.assert_allclose(P_north.T @ ready @ P_south, mass, atol=1e-13)
    paths = mdpcli.simulate(solution, periods=20, paths=3)
    assert np.array_equal(paths["moved"], moved[paths["north"], paths["south"]])

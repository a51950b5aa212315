"""Large plants, long cascades and any units."""

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_discrete_are
from support import TRAFFIC, linear_env, problem, relative

from agents import DLQRAgent, OptimalAgent
from tddp_gym import DelaySystem, TddpError, theory
from tddp_gym.theory.closed_form import cascade_gain


def dense_plant(n, m):
    random = np.random.default_rng(0)
    A, Ad = random.standard_normal((2, n, n)) / np.sqrt(n)
    return DelaySystem(A, Ad / 2, random.standard_normal((n, m)), 1.0)


@pytest.mark.parametrize("n_drivers", [5, 10, 20])
def test_a_long_string_matches_its_closed_form(n_drivers):
    posed, theta = problem(TRAFFIC, n_drivers=n_drivers), np.linspace(-1.19, 0, 9)
    best, closed = theory.solve_lqr(*posed).gain, cascade_gain(*posed, 2)
    assert relative(best.K0, closed.K0) < 1e-10
    assert relative(best.K1(theta), closed.K1(theta)) < 1e-8
    roots = theory.characteristic_roots(posed[0], best, count=1)
    assert roots == pytest.approx(np.repeat(-0.0500887381 + 0.4545306622j * np.array([1, -1]), n_drivers), abs=1e-9)


@pytest.mark.parametrize(("m", "error"), [(3, 1e-8), (1, 1e-6)])
def test_a_dense_plant_satisfies_the_return_difference_equality(m, error):
    # Kalman's identity: (I + L)*(I + L) = I + H*H on the imaginary axis, for Q = R = I.
    system = dense_plant(20, m)
    gain = theory.solve_lqr(system, 1, 1, tolerance=1e-4).gain
    theta, weights = gain.space.state_basis.quadrature(extra=20)
    for s in (0.1j, 1j, 5j):
        H = np.linalg.solve(s * np.eye(20) - system.A - system.Ad * np.exp(-s), system.B)
        difference = np.eye(m) + (gain.K0 + np.tensordot(weights * np.exp(s * theta), gain.K1(theta), 1)) @ H
        assert relative(difference.conj().T @ difference, np.eye(m) + H.conj().T @ H) < error


def test_the_optimum_of_a_dense_plant_is_the_stabilising_solution():
    system = dense_plant(20, 3)
    gain = theory.solve_lqr(system, 1, 1, tolerance=1e-4).gain
    assert theory.characteristic_roots(system, count=1)[0].real > 0
    assert theory.characteristic_roots(system, gain, count=1)[0].real < 0


@pytest.mark.parametrize(
    "attempt",
    [
        lambda system: theory.solve_lqr(system, 1, 1),
        lambda system: theory.evaluate_gain(system, 1, 1, system.B.T),
        lambda system: theory.policy_iteration(system, 1, 1, system.B.T),
        theory.characteristic_roots,
    ],
)
def test_a_plant_too_large_is_refused_before_any_work(attempt):
    with pytest.raises(TddpError, match=r"200 .*states .* need a model of order"):
        attempt(dense_plant(200, 2))


def test_one_input_for_a_hundred_states_is_refused():
    with pytest.raises(TddpError, match="inputs barely reach an unstable mode"):
        theory.solve_lqr(dense_plant(100, 1), 1, 1)


def turning(length, speed, force, second, input_delay):
    """Chatter at 250 Hz with only the position weighted. The arguments are the units, in SI."""
    omega, stiffness, units = 2 * np.pi * 250, 2.26e8 / 0.75, np.array([length, speed])
    cut, similar = omega**2 * 1e9 * 0.01 / stiffness, second * units / units[:, None]
    A, Ad = [[0, 1], [-(omega**2) - cut, -0.024 * omega]] * similar, [[0, 0], [cut, 0]] * similar
    B = second * force * np.array([0, omega**2 / stiffness]) / units
    weights = {"Q": second * np.array([1e16 * length**2, 0]), "R": second * force**2}
    times = {"dt": 2e-4 / second, "episode_duration": 0.1 / second}
    return linear_env(A, Ad, B, 60 / 5515.83 / second, input_delay / second, **weights, **times), units


@pytest.mark.parametrize("input_delay", [0, 5e-4])
def test_no_result_depends_on_units(input_delay):
    def results(length, speed, force, second):
        env, units = turning(length, speed, force, second, input_delay)
        system, task = env.unwrapped.system, env.unwrapped.task
        best = theory.solve_lqr(system, task.Q, task.R, tolerance=1e-3)
        observed = np.r_[np.tile(units, task.n_samples), [force] * task.inputs_in_flight]
        typical = np.r_[np.tile([1e-8, 1e-5], task.n_samples), [1] * task.inputs_in_flight]
        return (
            best.modes,
            best.value([1e-8, 1e-5] / units),
            theory.evaluate_gain(system, task.Q, task.R, best.gain, tolerance=1e-2)([1e-8, 1e-5] / units),
            theory.characteristic_roots(system, count=1)[0] / second,
            *(force * agent(env).taps / observed * typical for agent in (OptimalAgent, DLQRAgent)),
        )

    natural = results(1e-8, 1e-5, 1, 1e-3)
    assert natural[3].real > 0
    for units in [(1, 1, 1, 1), *10 ** np.random.default_rng(0).uniform(-7, 7, (2, 4))]:
        for found, expected in zip(results(*units), natural, strict=True):
            assert relative(found, expected) < 1e-6


@pytest.mark.parametrize("T", [0.05, 0.01, 1e-4])
def test_the_held_optimum_is_exact_when_dt_is_many_time_constants(T):
    F = np.array([[-1, 1], [0, 0]]) / T
    step = expm(0.05 * F)[:1]
    cost = quad_vec(lambda t: 100 * np.outer(*2 * [expm(F * t)[0]]), 0, 0.05, epsrel=1e-12)[0] + np.diag([0, 0.05])
    P = solve_discrete_are(step[:, :1], step[:, 1:], cost[:1, :1], cost[1:, 1:], s=cost[:1, 1:])
    total = cost + step.T @ P @ step
    taps = OptimalAgent(linear_env(-1 / T, 0, 1 / T, 0, Q=100, dt=0.05)).taps
    assert taps[0, -1] == pytest.approx(total[1, 0] / total[1, 1], rel=1e-9)

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_are
from support import relative

from tddp_gym import DelaySystem, TddpError, theory

OSCILLATOR = np.array([[0, 1], [-4, 0.2]])
PLANTS = {
    "stable": (-1, 1, 20, 1, 0.01),
    "unstable": (0.4, 1, 20, 1, 1),
    "integrators": ([[0, 1], [0, 0]], [0, 1], 50, np.diag([1, 0]), 1),
    "heater": (-1 / 180, 0.005, 15, 1, 1e-3),
    "stiff": ([[0.2, 1], [0, -1e5]], [0, 1e5], 5, np.diag([1, 0]), 0.1),
    "ringing": ([[0, 1], [-900, -0.1]], [0, 900], 6, np.diag([1, 0]), 1),
    "two inputs": (OSCILLATOR, [[0.3, 0], [1, 1]], 7, [[2, 0.5], [0.5, 1]], [[1, 0.3], [0.3, 2]]),
}


@pytest.mark.parametrize("name", PLANTS)
def test_an_input_delay_is_solved_as_the_predictor_solves_it(name):
    A, B, delay, Q, R = PLANTS[name]
    system, Q, R = DelaySystem(A, 0 * np.array(A), B, 0, delay), np.atleast_2d(Q), np.atleast_2d(R)
    A, B, best = system.A, system.B, theory.solve_lqr(system, Q, R)
    P = solve_continuous_are(A, B, Q, R)
    K, theta = np.linalg.solve(R, B.T @ P), -delay * np.r_[np.logspace(-8, 0, 20), np.linspace(0, 1, 20)]
    assert relative(best.gain.K0, K @ expm(delay * A)) < 1e-9
    assert relative(best.gain.Ku(theta), K @ expm(-theta[:, None, None] * A) @ B) < 1e-9
    assert best.error < 1e-9

    def inputs(theta):
        return np.cos(3 * theta / delay + np.arange(len(R)))

    def motion(t, y):
        return [*(A @ y[:-1] + B @ inputs(t - delay)), y[:-1] @ Q @ y[:-1]]

    start, method = np.ones(len(A)), "Radau" if name == "stiff" else "DOP853"
    *x, cost = solve_ivp(motion, (0, delay), [*start, 0], method, rtol=1e-11, atol=1e-11).y[:, -1]
    assert best.value(start, inputs) == pytest.approx(cost + x @ P @ x, rel=1e-8)


def test_with_both_delays_prediction_agrees_with_policy_iteration_on_the_whole_reduction():
    system = DelaySystem(OSCILLATOR, [[0, 0], [1, 0.3]], [0, 1], 0.77, 0.33)
    best, theta = theory.solve_lqr(system, 1, 1, tolerance=1e-4), np.array([-0.3, -0.2, -0.05])
    other = theory.policy_iteration(system, 1, 1, [-1, 1], tolerance=1e-3)
    assert relative(best.gain.K0, other.gain.K0) < 1e-6
    assert relative(best.gain.Ku(theta), other.gain.Ku(theta)) < 1e-3
    assert relative(best.gain.K1(2 * theta), other.gain.K1(2 * theta)) < 3e-3
    history = (lambda t: [np.sin(3 * t), 1], lambda t: [np.cos(2 * t)])
    assert best.value(*history) == pytest.approx(other.value(*history), rel=1e-6)


@pytest.mark.parametrize(
    ("system", "cause"),
    [
        (DelaySystem(1, 0, 1, 0, 1000), "grows by e.1000 before an input arrives"),
        (DelaySystem([[0, 1], [-1e8, 0]], np.zeros((2, 2)), [0, 1e8], 0, 20), "too long for the plant's lasting"),
    ],
)
def test_an_input_delay_out_of_reach_is_refused(system, cause):
    with pytest.raises(TddpError, match=cause):
        theory.solve_lqr(system, 1, 1)

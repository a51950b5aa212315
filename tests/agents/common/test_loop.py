import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov

from agents.common.analysis.loop import StepCost, costs, forcing, horizon, is_stable, loop_of, margins
from tddp_gym import Task


def task_of(n, m, window=0, input_delay=0, dt=1.0):
    return Task(n_states=n, n_inputs=m, dt=dt, delay=window, input_delay=input_delay, Q=1, R=1, max_input=1)


def close_loop(plant, task, taps):
    return loop_of(plant, task.by_lag(taps))


def companion(loop):
    """The step of [w[k − 1]; w[k − 2]; …]."""
    top = -np.linalg.solve(loop[0], np.hstack(loop[1:]))
    return np.vstack([top, np.eye(top.shape[1] - len(top), top.shape[1])])


def random_loop(seed, size=0.25):
    random = np.random.default_rng(seed)
    n, m, lags = random.integers(1, 4), random.integers(1, 3), random.integers(1, 6)
    task = task_of(n, m, random.integers(0, 4), random.integers(0, 3))
    plant = size * random.standard_normal((lags, n, n + m))
    return task, plant, size * random.standard_normal((m, task.observation_size))


@pytest.mark.parametrize("seed", range(20))
def test_stability_is_that_of_the_eigenvalues(seed):
    task, plant, taps = random_loop(seed, 0.5)
    loop = close_loop(plant, task, taps)
    growth = np.log(np.abs(np.linalg.eigvals(companion(loop))).max())
    assert is_stable(loop, growth + 1e-5)
    assert not is_stable(loop, growth - 1e-5)


@pytest.mark.parametrize("turn", [0.005, 0.02, 0.025, 0.3, 2.0])
@pytest.mark.parametrize("radius", [0.998, 1.002])
def test_a_mode_that_is_repeated_ten_times_is_counted(turn, radius):
    mode = radius * np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    plant = np.hstack([np.kron(np.eye(10), mode) + 0.02 * np.eye(20, k=-2), np.zeros((20, 1))])[None]
    assert is_stable(close_loop(plant, task_of(20, 1, 24), np.zeros((1, 500)))) == (radius < 1)


@pytest.mark.parametrize("seed", range(6))
def test_the_cost_and_the_saving_are_those_of_lyapunov_and_riccati(seed):
    task, plant, taps = random_loop(seed, 0.2)
    loop, n, size = close_loop(plant, task, taps), task.n_states, task.n_states + task.n_inputs
    history = np.random.default_rng(seed).standard_normal((len(loop) - 1, size))
    # The state is the past of w, and the input replaces the controller's rows.
    closed, start = companion(loop), history[::-1].ravel()
    A, B = closed.copy(), np.eye(len(closed))[:, n:size]
    A[n:size] = 0
    now, following = np.hstack([A, B])[:n], A[:n] @ np.hstack([A, B])
    weight = (now + following).T @ (now + following) / 4 + (now - following).T @ (now - following) / 12
    weight[len(A) :, len(A) :] += task.R
    acting = np.vstack([np.eye(len(A)), closed[n:size]])
    cost = start @ solve_discrete_lyapunov(closed.T, acting.T @ weight @ acting) @ start
    cut = len(A)
    best = start @ solve_discrete_are(A, B, weight[:cut, :cut], weight[cut:, cut:], s=weight[:cut, cut:]) @ start

    x, u = np.split(np.eye(size), [n])
    terms = np.array([np.vstack([x / 2, x, 0 * u]), np.vstack([x / 2, -x, u])])
    straight = StepCost(terms, block_diag(task.Q, task.Q / 12, task.R), task.n_inputs)
    forces = forcing(loop, straight, history[None])
    (total,), (saving,) = costs(loop, straight, forces, horizon(loop, straight, forces, 4_096))
    assert total == pytest.approx(cost, rel=1e-4)
    assert saving == pytest.approx(cost - best, rel=0.01)


@pytest.mark.parametrize(("gain", "dead"), [(0.5, 0), (0.1, 4), (0.004, 100)])
def test_the_margins_of_a_late_integrator_are_the_closed_forms(gain, dead):
    plant, task = np.zeros((dead + 1, 1, 2)), task_of(1, 1, dt=0.1)
    plant[0, 0, 0] = plant[dead, 0, 1] = 1
    found = margins(close_loop(plant, task, np.array([[gain]])), task.dt, task.R)
    # L = gain / (2 sin(ω / 2)), at a phase of −π/2 − ω (dead + ½).
    crossover = 2 * np.arcsin(gain / 2)
    phase = np.pi / 2 - crossover * (dead + 0.5)
    z = np.exp(1j * np.linspace(1e-6, np.pi, 100_000))
    assert found.gain == pytest.approx(2 * np.sin(np.pi / (4 * dead + 2)) / gain, rel=2e-3)
    assert found.phase == pytest.approx(np.degrees(phase), rel=2e-3)
    assert found.delay == pytest.approx(0.1 * phase / crossover, rel=2e-3)
    assert found.peak_sensitivity == pytest.approx(np.abs(1 / (1 + gain * z**-dead / (z - 1))).max(), rel=2e-3)


@pytest.mark.parametrize("pole", [0.9, 1.1])
def test_the_margins_are_those_of_python_control(pole):
    control = pytest.importorskip("control")
    plant, task = np.array([[[pole, 0]], [[0, 0]], [[0, 0.1]]]), task_of(1, 1, input_delay=1.0, dt=0.5)
    found = margins(close_loop(plant, task, np.array([[2.0, 0.1, 0.2]])), task.dt, task.R)
    z = control.tf([1, 0], [1], 0.5)
    loop = 0.1 / (z - pole) / z**2 * 2 / (1 + 0.1 / z**2 + 0.2 / z)
    gain, phase, distance, *_ = control.stability_margins(loop, method="poly")
    assert (found.gain, found.phase, found.peak_sensitivity) == pytest.approx((gain, phase, 1 / distance), rel=2e-3)

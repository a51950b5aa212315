"""Controllers for an input that is held between samples: the optimum, and semi-discretisation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, expm

from ..basis import Basis, HistorySpace, lag_weights
from ..errors import InvalidInputError, StabilityError
from ..system import DelaySystem, Task
from ..validation import Array
from .prediction import propagate
from .reduction import Reduction, reduce, space_for, state_units
from .riccati import discrete_lyapunov, discrete_riccati, improved_feedback
from .solution import Solution

MAX_AUGMENTED_SIZE = 1_500
_MAX_ITERATIONS = 30


def _discrete_lqr(transition: Array, weight: Array, guess: Array | None = None) -> Array:
    """K for z⁺ = transition @ [z; u] and the step cost [z; u]' weight [z; u]. `guess` is a value near the optimum's."""
    if guess is not None:
        with suppress(np.linalg.LinAlgError):
            return _policy_iteration(transition, weight, guess)
    try:
        return _policy_iteration(transition, weight, discrete_riccati(transition, weight))
    except np.linalg.LinAlgError:
        raise StabilityError("No input that is held for dt stabilises the plant. Use a smaller dt.") from None


def _policy_iteration(transition: Array, weight: Array, P: Array) -> Array:
    """Hewer's iteration. It converges quadratically, so a last change of 1e-3 leaves about 1e-6."""
    size, K, previous = len(transition), improved_feedback(transition, weight, P), np.inf
    for _ in range(_MAX_ITERATIONS):
        loop = np.vstack([np.eye(size), -K])
        P = discrete_lyapunov(transition @ loop, loop.T @ weight @ loop)
        K, old = improved_feedback(transition, weight, P), K
        # Only rounding can stop the value from falling.
        if np.linalg.norm(K - old) <= 1e-3 * np.linalg.norm(K) or np.trace(P) >= previous:
            break
        previous = np.trace(P)
    return K


def _held_step(system: DelaySystem, task: Task, basis: Basis) -> tuple[Reduction, Array, Array]:
    """The reduction, and a step's transition and cost on [z; the oldest input in flight; the next input].

    A step runs under the oldest input in flight at first, and then under the next one.
    """
    m, dt = system.n_inputs, task.dt
    # The inputs in flight are constants here, so they need no basis.
    space = HistorySpace(system.n_states, m, basis)
    model = reduce(replace(system, input_delay=0.0), space, state_units(system, task.Q, task.R))
    size = len(model.F)
    early = min(system.input_delay - max(task.inputs_in_flight - 1, 0) * dt, dt)
    first, first_cost = propagate(model, task.Q, early)
    second, second_cost = propagate(model, task.Q, dt - early)
    switched = block_diag(first, np.eye(m))
    # An input is charged in full when it is chosen, however little of it acts in this step.
    cost = block_diag(first_cost, dt * task.R) + switched.T @ second_cost @ switched
    return model, np.vstack([second @ switched, np.eye(m, size + 2 * m, size + m)]), cost


def optimal_taps(system: DelaySystem, task: Task, optimum: Solution) -> Array:
    """T of the best u = −T @ observation when u is held for dt. `optimum` sets the resolution."""
    model, transition, cost = _held_step(system, task, optimum.gain.space.state_basis)
    size, m = len(model.F), system.n_inputs
    guess = None if system.input_delay else block_diag(model.lift.T @ optimum.value.matrix @ model.lift, 0 * task.R)
    K = _discrete_lqr(transition, cost, guess)

    # Whole steps of input delay only call for the same gain on the predicted state.
    later: list[Array] = []
    for _ in range(task.inputs_in_flight - 1):
        K, newest = np.split(K @ transition, [size + m], axis=1)
        later.insert(0, newest)
    states = model.gain(K[:, :size]).taps(task, points=4)[:, : task.n_samples * task.n_states]
    return np.hstack([states, K[:, size:], *later]) if task.inputs_in_flight else states


def growth_rate(system: DelaySystem, task: Task, taps: Array) -> float:
    """The exponent, per second, of the slowest-decaying motion under the held input u = −taps @ observation."""
    n, m, size = system.n_states, system.n_inputs, _augmented_size(task)
    rate = np.abs(np.linalg.eigvals(system.A)).max() + np.abs(np.linalg.eigvals(system.delay_matrices)).max()
    modes = min(14 + int(0.6 * rate * max(system.delays)), 120)
    model, step, _ = _held_step(system, task, space_for(system, modes, graded=False).state_basis)
    order, cut = len(model.F), task.n_samples * n
    z, observation = np.split(np.eye(order + size), [order])
    inputs = np.vstack([observation[cut:], -taps @ observation])
    acting = inputs[: 2 * m] if task.inputs_in_flight else np.vstack([0 * inputs, inputs])
    z = step[:order] @ np.vstack([z, acting])
    closed = np.vstack([z, observation[n:cut], model.lift[:n] @ z, inputs[m:]])
    return float(np.log(np.abs(np.linalg.eigvals(closed)).max() + 1e-300) / task.dt)


def _augmented_size(task: Task) -> int:
    if task.observation_size > MAX_AUGMENTED_SIZE:
        raise InvalidInputError(
            f"The augmented state has {task.observation_size:,} entries; the limit is {MAX_AUGMENTED_SIZE:,}. "
            "Use a larger dt."
        )
    return task.observation_size


def semi_discretise(system: DelaySystem, task: Task) -> Array:
    """[Ā, B̄] on the observation, with each delayed state frozen at its value in the middle of the step.

    This is the zeroth-order semi-discretisation of Insperger and Stépán.
    """
    n, m, dt, size = system.n_states, system.n_inputs, task.dt, _augmented_size(task)
    task.require_window_covers(system.delays)
    flow = expm(np.block([[system.A, np.eye(n)], [np.zeros((n, 2 * n))]]) * dt)[:n]
    states = task.n_samples * n
    driving = np.zeros((n, size + m))
    for tau, Ad in zip(system.delays, system.delay_matrices, strict=True):
        driving[:, :states] += np.kron(lag_weights(tau / dt - 0.5, task.n_samples), Ad)
    driving[:, states:] = np.kron(lag_weights(system.input_delay / dt, task.inputs_in_flight + 1), system.B)
    transition = np.vstack([np.eye(states, size + m, n), np.eye(size - states, size + m, states + m)])
    transition[states - n : states] = flow[:, n:] @ driving
    transition[states - n : states, states - n : states] += flow[:, :n]
    return transition


def dlqr_taps(system: DelaySystem, task: Task) -> Array:
    """T of the discrete LQR for the semi-discretised plant and the cost Σ x'Qx + u'Ru."""
    transition, weight = semi_discretise(system, task), block_diag(task.observation_weight(), task.R)
    inputs = np.tile((task.dt * np.diag(task.R)) ** -0.5, task.inputs_in_flight + 1)
    units = np.concatenate([np.tile(state_units(system, task.Q, task.R), task.n_samples), inputs])
    size = len(transition)
    K = _discrete_lqr(transition * units / units[:size, None], weight * np.outer(units, units))
    return units[size:, None] * K / units[:size]

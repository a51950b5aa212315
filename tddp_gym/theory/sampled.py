"""Controllers for an input that is held between samples: the optimum, and semi-discretisation."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag, expm

from ..basis import Basis, HistorySpace, lag_weights
from ..errors import InvalidInputError, StabilityError
from ..system import DelaySystem, Task
from ..validation import Array, steps_covering
from .prediction import propagate
from .reduction import Reduction, reduce, space_for, state_units
from .riccati import discrete_lyapunov, discrete_riccati, improved_feedback
from .solution import Solution

MAX_AUGMENTED_SIZE = 1_500
_MAX_ITERATIONS = 30


def discrete_lqr(transition: Array, weight: Array, guess: Array | None = None) -> Array:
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


def held_step(
    system: DelaySystem, task: Task, basis: Basis, *, ahead: int = 0, disturbed: bool = False
) -> tuple[Reduction, Array, Array]:
    """The reduction, and a step's transition and cost on [z; the inputs in flight, oldest first; the next input].

    The step lies `ahead` steps in the future, so that as many inputs fewer are in flight. On a `disturbed` plant, a
    term of x' that is held over the step comes last.
    """
    n, m, dt = system.n_states, system.n_inputs, task.dt
    # Within a step every input is constant, so each delay counts as inputs of its own, and needs no basis.
    prompt = replace(system, B=np.hstack([*system.input_matrices, np.eye(n, n * disturbed)]), input_delay=0.0)
    model = reduce(prompt, HistorySpace(n, prompt.n_inputs, basis), state_units(system, task.Q, task.R))
    size, oldest = len(model.F), steps_covering(max(system.input_delays), dt)
    count = m * (oldest - ahead + 1)
    z, inputs, noise = np.split(np.eye(size + count + n * disturbed), [size, size + count])
    # An input is charged in full when it is chosen, however little of it acts in this step.
    weight = dt * inputs[-m:].T @ task.R @ inputs[-m:]
    late = np.round(np.divide(system.input_delays, dt), 9)
    for start, end in pairwise(np.unique([0.0, *late % 1, 1.0])):
        firsts = m * (oldest + np.floor((start + end) / 2 - late).astype(int))
        acting = np.vstack([z, *(inputs[first : first + m] for first in firsts), noise])
        step, cost = propagate(model, task.Q, (end - start) * dt)
        z, weight = step @ acting, weight + acting.T @ cost @ acting
    return replace(model, space=HistorySpace(n, m, basis)), np.vstack([z, inputs[m:]]), weight


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """z⁺ = transition @ [z; u] at the cost [z; u]' weight [z; u], where z = reading @ an observation's window."""

    transition: Array
    weight: Array
    reading: Array


def _predicting(system: DelaySystem, task: Task, basis: Basis, discount: float) -> tuple[Reduction, SampledPlant]:
    """z is the state that is predicted over the whole steps that every input waits, which keeps it small."""
    ahead = max(steps_covering(min(system.input_delays), task.dt) - 1, 0)
    # An input is charged when it is chosen, and its effect that many steps later.
    model, transition, weight = held_step(system, replace(task, Q=discount**ahead * task.Q), basis, ahead=ahead)
    size, m = len(model.F), system.n_inputs
    in_flight = len(transition) - size + ahead * m
    entries = np.eye(in_flight, task.window_size, task.window_size - in_flight)
    waiting, later = np.split(entries, [len(transition) - size])
    reading = np.vstack([model.gain(np.eye(size)).taps(task, points=4), waiting])
    for inputs in later.reshape(ahead, m, task.window_size):
        reading = transition @ np.vstack([reading, inputs])
    return model, SampledPlant(transition, weight, reading)


def sampled_plant(system: DelaySystem, task: Task, discount: float = 1.0) -> SampledPlant:
    task.require_window_covers(system.delays)
    return _predicting(system, task, resolving_basis(system), discount)[1]


def optimal_taps(system: DelaySystem, task: Task, optimum: Solution | None = None, discount: float = 1.0) -> Array:
    """T of the best u = −T @ observation when u is held for dt, and the cost of step k counts `discount`ᵏ times.

    The continuous-time `optimum` sets the resolution, and else the plant's fastest motion does.
    """
    basis = resolving_basis(system) if optimum is None else optimum.gain.space.state_basis
    model, plant = _predicting(system, task, basis, discount)
    guess = None
    if optimum is not None and not any(system.input_delays):
        guess = model.lift.T @ optimum.value.matrix @ model.lift
    return discrete_lqr(np.sqrt(discount) * plant.transition, plant.weight, guess) @ plant.reading


def resolving_basis(system: DelaySystem) -> Basis:
    """Enough functions over the delay for the plant's fastest motion."""
    rate = np.abs(np.linalg.eigvals(system.A)).max() + np.abs(np.linalg.eigvals(system.delay_matrices)).max()
    modes = min(14 + int(0.6 * rate * max(system.delays)), 120)
    return space_for(system, modes, graded=False).state_basis


def growth_rate(system: DelaySystem, task: Task, taps: Array) -> float:
    """The exponent, per second, of the slowest-decaying motion under the held input u = −taps @ observation."""
    n, m, size = system.n_states, system.n_inputs, _augmented_size(task)
    model, step, _ = held_step(system, task, resolving_basis(system))
    order, cut = len(model.F), task.n_samples * n
    z, observation = np.split(np.eye(order + size), [order])
    inputs = np.vstack([observation[cut:], -taps @ observation])
    z = step[:order] @ np.vstack([z, inputs[order - step.shape[1] :]])
    closed = np.vstack([z, observation[n:cut], model.lift[:n] @ z, inputs[m:]])
    return float(np.log(np.abs(np.linalg.eigvals(closed)).max() + 1e-300) / task.dt)


def _augmented_size(task: Task) -> int:
    if task.window_size > MAX_AUGMENTED_SIZE:
        raise InvalidInputError(
            f"The augmented state has {task.window_size:,} entries; the limit is {MAX_AUGMENTED_SIZE:,}. "
            "Use a larger dt."
        )
    return task.window_size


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
    for delay, B in zip(system.input_delays, system.input_matrices, strict=True):
        driving[:, states:] += np.kron(lag_weights(delay / dt, task.inputs_in_flight + 1), B)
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
    K = discrete_lqr(transition * units / units[:size, None], weight * np.outer(units, units))
    return units[size:, None] * K / units[:size]

"""Controllers for an input that is held between samples: the optimum, and semi-discretisation."""

import math
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, expm

from ..basis import Basis, lag_weights
from ..errors import InvalidInputError, StabilityError
from ..system import DelaySystem, Task
from ..validation import Array
from .reduction import reduce, state_units
from .solution import Solution

MAX_AUGMENTED_SIZE = 1_500


def _discrete_lqr(transition: Array, weight: Array) -> Array:
    """K for z⁺ = transition @ [z; u] and the step cost [z; u]' weight [z; u], by structured doubling.

    Doubling needs no eigenvalues, which are ill-conditioned for the shifts that model a delay.
    """
    size = len(transition)
    B, R = transition[:, size:], weight[size:, size:]
    shift = np.linalg.solve(R, weight[size:, :size])
    A, G = transition[:, :size] - B @ shift, B @ np.linalg.solve(R, B.T)
    P = weight[:size, :size] - weight[:size, size:] @ shift
    # A trace of weight on every state makes an unstable mode that Q ignores worth stabilising.
    P = P + 1e-14 * (np.abs(P).max() or 1.0) * np.diag(np.diag(P) == 0)
    with np.errstate(all="ignore"):
        for _ in range(60):
            through, gathered = np.split(np.linalg.solve(np.eye(size) + G @ P, np.hstack([A, G])), 2, axis=1)
            A, G, P = A @ through, G + A @ gathered @ A.T, P + A.T @ P @ through
            G, P = (G + G.T) / 2, (P + P.T) / 2
            if np.abs(A).max() < 1e-12:
                return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ transition[:, :size] + weight[size:, :size])
    raise StabilityError("No input that is held for dt stabilises the plant. Use a smaller dt.")


def _flow(F: Array, weight: Array, duration: float) -> tuple[Array, Array]:
    """e^{F T} and ∫₀ᵀ e^{F't} weight e^{Ft} dt: Van Loan's formula on a short time, then doubled."""
    halvings = math.ceil(math.log2(max(np.linalg.norm(F, 1) * duration, 1.0)))
    level, size = np.abs(weight).max() or 1.0, len(F)
    block = expm(np.block([[-F.T, weight / level], [np.zeros_like(F), F]]) * duration / 2**halvings)
    flow = block[size:, size:]
    cost = level * flow.T @ block[:size, size:]
    for _ in range(halvings):
        flow, cost = flow @ flow, cost + flow.T @ cost @ flow
    return flow, cost


def optimal_taps(system: DelaySystem, task: Task, optimum: Solution) -> Array:
    """T of the best u = −T @ observation when u is held for dt. `optimum` sets the resolution."""
    m, dt = system.n_inputs, task.dt
    # The inputs in flight are constants here, so they need no basis.
    space = replace(optimum.gain.space, input_basis=Basis())
    model = reduce(replace(system, input_delay=0.0), space, state_units(system, task.Q, task.R))
    size = len(model.F)
    F = np.block([[model.F, model.G], [np.zeros((m, size + m))]])
    weight = block_diag(model.state_weight(task.Q), task.R)

    # A step runs under the oldest input in flight at first, and then under the next one.
    waiting = max(task.inputs_in_flight - 1, 0)
    early = min(system.input_delay - waiting * dt, dt)
    first, first_cost = _flow(F, weight, early)
    second, second_cost = _flow(F, weight, dt - early)
    switched = block_diag(first[:size], np.eye(m))
    transition = second @ switched
    cost = block_diag(first_cost, np.zeros((m, m))) + switched.T @ second_cost @ switched
    # Charge each input when it is chosen, so that the problem stays regular when it acts only in the next step.
    cost[size:, size:] += np.kron(np.diag([-early, early]), task.R)
    K = _discrete_lqr(transition, cost)

    # Whole steps of input delay only call for the same gain on the predicted state.
    later: list[Array] = []
    for _ in range(waiting):
        K, newest = np.split(K @ transition, [size + m], axis=1)
        later.insert(0, newest)
    states = model.gain(K[:, :size]).taps(task, points=4)[:, : task.n_samples * task.n_states]
    return np.hstack([states, K[:, size:], *later]) if task.inputs_in_flight else states


def semi_discretise(system: DelaySystem, task: Task) -> Array:
    """[Ā, B̄] on the observation, with each delayed state frozen at its value in the middle of the step.

    This is the zeroth-order semi-discretisation of Insperger and Stépán.
    """
    n, m, dt, size = system.n_states, system.n_inputs, task.dt, task.observation_size
    if size > MAX_AUGMENTED_SIZE:
        raise InvalidInputError(
            f"The augmented state has {size:,} entries; the limit is {MAX_AUGMENTED_SIZE:,}. Use a larger dt."
        )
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
    weight = block_diag(task.observation_weight(), task.R)
    return _discrete_lqr(semi_discretise(system, task), weight)

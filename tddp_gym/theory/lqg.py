"""The best controller for noisy outputs, a Kalman filter and a regulator, as taps on a window."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..errors import InvalidInputError, StabilityError, TddpWarning
from ..system import DelaySystem, Task
from ..validation import Array
from .riccati import discrete_lyapunov, discrete_riccati
from .sampled import MAX_AUGMENTED_SIZE, SampledPlant, discrete_lqr, held_step, resolving_basis

# No sensor is taken to be better than this share of what the disturbance does to its output within a window.
_FINEST_SENSOR = 1e-5
# The taps are fitted as if the inputs strayed from the controller's by this share. Exact inputs would give them huge
# weights, which a clipped input then upsets.
_DITHER = 0.03
# Under lags they tell next to nothing of the estimate.
_LAGGED_DITHER = 3.0
_VISIBLE_EXCESS = 2e-3


@dataclass(frozen=True, eq=False)
class _Loop:
    """With the predicted state s and the innovation e: y = Hs + e, u = −K (s + Le) and s⁺ = A (s + Le) + Bu."""

    A: Array
    B: Array
    H: Array
    K: Array
    weight: Array
    L: Array
    innovation: Array
    error: Array

    def covariance(self, dither: Array) -> Array:
        """Of s + Le, if white noise of the deviations `dither` is added to u."""
        news = self.L @ self.innovation @ self.L.T + self.B * dither**2 @ self.B.T
        return discrete_lyapunov((self.A - self.B @ self.K).T, news)


@dataclass(frozen=True, eq=False)
class Sensing:
    """The outputs y = Cx + noise. `disturbance` is the σ of a white noise in x', and `kicks` the covariance a step of
    jumps in x.
    """

    C: Array
    disturbance: Array
    kicks: Array
    sensor_noise: Array


@dataclass(frozen=True, eq=False)
class SensedPlant:
    """z⁺ = transition @ [z; u] and y = Hz, with the covariances in z of a step's `disturbance` and of the `kicks`."""

    transition: Array
    weight: Array
    H: Array
    disturbance: Array
    kicks: Array


def sensed_plant(system: DelaySystem, task: Task, sensing: Sensing) -> SensedPlant:
    n, m, C = system.n_states, system.n_inputs, sensing.C
    if task.window_size > 2 * MAX_AUGMENTED_SIZE:
        raise InvalidInputError(
            f"The window holds {task.window_size:,} numbers; the limit with outputs is {2 * MAX_AUGMENTED_SIZE:,}. "
            "Use a larger dt."
        )
    on_states = replace(task, n_states=n, Q=C.T @ task.Q @ C, initial_gain=None, units=None, window=0.0)
    model, transition, weight = held_step(system, on_states, resolving_basis(system), disturbed=True)
    size = len(transition)
    step, noise_inputs = np.hsplit(transition, [size + m])
    H = np.pad(C @ model.lift[:n], ((0, 0), (0, size - len(model.F))))
    jumps = np.pad(model.restrict[:, :n], ((0, size - len(model.F)), (0, 0)))
    disturbance = noise_inputs * sensing.disturbance**2 / task.dt @ noise_inputs.T
    return SensedPlant(step, weight[:-n, :-n], H, disturbance, jumps @ sensing.kicks @ jumps.T)


def _optimal_loop(system: DelaySystem, task: Task, sensing: Sensing, discount: float) -> _Loop:
    plant = sensed_plant(system, task, sensing)
    A, B = np.hsplit(plant.transition, [len(plant.transition)])
    K = discrete_lqr(np.sqrt(discount) * plant.transition, plant.weight)
    estimator = _kalman_filter(A, plant.H, plant.disturbance + plant.kicks, sensing.sensor_noise, task.n_samples)
    return _Loop(A, B, plant.H, K, plant.weight, *estimator)


def estimating_plant(system: DelaySystem, task: Task, sensing: Sensing) -> SampledPlant:
    """The plant, with the estimate of its state from a window whose inputs were not quite the regulator's."""
    loop = _optimal_loop(system, task, sensing, 1.0)
    reading, _ = _regressed(loop, task.n_samples, _LAGGED_DITHER, np.eye(len(loop.A)))
    return SampledPlant(np.hstack([loop.A, loop.B]), loop.weight, reading)


def output_taps(system: DelaySystem, task: Task, sensing: Sensing, discount: float = 1.0) -> Array:
    """T of the best u = −T @ observation, in the steady state.

    The filter never forgets and the window does. But the window's inputs tell what the filter knew when it began,
    so the regression of the filter's input on the window misses next to nothing. A warning says if it does.
    """
    loop = _optimal_loop(system, task, sensing, discount)
    A, B, K, weight, size = loop.A, loop.B, loop.K, loop.weight, len(loop.A)
    estimated = loop.covariance(np.zeros(len(K)))
    taps, missed = _regressed(loop, task.n_samples, _DITHER, K)
    signals = np.vstack([np.eye(size), -K])
    cost = np.vdot(weight, signals @ estimated @ signals.T) + np.vdot(weight[:size, :size], loop.error)
    value = discrete_lyapunov(A - B @ K, signals.T @ weight @ signals)
    if (excess := np.vdot(weight[size:, size:] + B.T @ value @ B, missed) / cost) > _VISIBLE_EXCESS:
        warnings.warn(
            f"The window of {task.window:g} s is too short to hold the Kalman filter: its taps may cost "
            f"{excess:.1%} more than the filter does. Use a longer window.",
            TddpWarning,
            stacklevel=2,
        )
    return taps


def _kalman_filter(A: Array, H: Array, process: Array, sensor_noise: Array, steps: int) -> tuple[Array, Array, Array]:
    """The gain, and the covariances of the innovation and of the estimate's error."""
    seen, reach = H, np.zeros(len(H))
    for _ in range(steps):
        seen, reach = seen @ A, reach + np.vecdot(seen @ process, seen)
    variances = np.maximum(sensor_noise**2, _FINEST_SENSOR**2 * np.where(reach > 0, reach, reach.max()))
    try:
        P = discrete_riccati(np.vstack([A, H]).T, block_diag(process, np.diag(variances)))
    except np.linalg.LinAlgError:
        raise StabilityError("The outputs do not reveal a mode that does not decay. Measure more states.") from None
    innovation = H @ P @ H.T + np.diag(variances)
    L = np.linalg.solve(innovation, H @ P).T
    return L, innovation, P - L @ H @ P


def _regressed(loop: _Loop, samples: int, straying: float, rows: Array) -> tuple[Array, Array]:
    """The taps for `rows` @ the estimate, and the covariance of what they miss, if the inputs stray by that share.

    Each signal is held as its weights on independent noises.
    """
    (size, m), p = loop.B.shape, len(loop.H)
    dither = straying * np.sqrt(np.diag(loop.K @ loop.covariance(np.zeros(m)) @ loop.K.T))
    start, *steps = np.split(np.eye(size + samples * (p + m)), size + (p + m) * np.arange(samples))
    values, vectors = np.linalg.eigh(loop.covariance(dither) - loop.L @ loop.innovation @ loop.L.T)
    predicted, outputs, inputs = vectors * np.sqrt(np.maximum(values, 0)) @ start, [], []
    for noises in steps:
        innovation = np.linalg.cholesky(loop.innovation) @ noises[:p]
        estimate = predicted + loop.L @ innovation
        outputs.append(loop.H @ predicted + innovation)
        inputs.append(dither[:, None] * noises[p:] - loop.K @ estimate)
        predicted = loop.A @ estimate + loop.B @ inputs[-1]
    window, target = np.vstack([*outputs, *inputs[:-1]]), rows @ estimate
    sizes = np.linalg.norm(window, axis=1) + 1e-300
    taps = np.linalg.lstsq(window.T / sizes, target.T)[0].T / sizes
    missed = target - taps @ window
    return taps, missed @ missed.T

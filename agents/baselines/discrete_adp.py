"""Discrete-time ADP on the augmented state, the paper's model-free baseline."""

from dataclasses import replace

import numpy as np

from agents.common.analysis.report import Report
from agents.common.data import Trajectories
from agents.common.identify.excitation import excitation_problem
from agents.common.identify.records import windows
from agents.common.identify.regression import whitener
from agents.common.identify.survey import Survey
from agents.common.result import Result
from agents.learning.learner import Learner
from agents.learning.linear_agent import LinearAgent
from agents.learning.method import Method
from agents.outputs.regulator import Solver
from tddp_gym import Gain, Task
from tddp_gym.errors import InvalidInputError

from .least_squares import SplitLeastSquares, from_triangle

# Iteration converges quadratically, so it ends long before this limit or never.
_MAX_ITERATIONS, _THRESHOLD = 50, 1e-6
# Smooth histories leave parts of P undetermined; without this, the paper's exploration gives unstable gains.
_RIDGE = 1e-7
# Beyond these, the least-squares problem takes more than a few GB.
_MAX_UNKNOWNS, _MAX_MATRIX_ENTRIES = 10_000, 500_000_000


def _triangle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Columns that turn the weights of `from_triangle` into first' M first − second' M second, row by row."""
    size = first.shape[1]
    columns = np.empty((len(first), size * (size + 1) // 2), order="F")
    for index, block in enumerate(np.split(columns, np.cumsum(np.arange(size, 1, -1)), axis=1)):
        block[:] = 2 * (first[:, [index]] * first[:, index:] - second[:, [index]] * second[:, index:])
    return columns


def _unknowns(task: Task) -> int:
    size = task.window_size + task.n_inputs
    return size * (size + 1) // 2


def discrete_policy_iteration(task: Task, data: Trajectories) -> Result:
    """See `DiscreteADPAgent`."""
    if data.steps * _unknowns(task) > _MAX_MATRIX_ENTRIES:
        raise InvalidInputError(
            f"{data.steps:,} steps make a data matrix of over {_MAX_MATRIX_ENTRIES:,} entries. Use fewer steps."
        )
    states, inputs, _ = map(np.concatenate, zip(*windows(data, task.n_samples - 1, task.inputs_in_flight), strict=True))
    before, after = (
        np.hstack([states[:, part].reshape(len(states), -1), inputs[:, part].reshape(len(states), -1)])
        for part in (slice(-1), slice(1, None))
    )
    u, covariance = inputs[:, -1], before.T @ before / len(before)
    whitening = whitener(covariance, 1e-10 * np.diag(covariance))
    now, then = before @ whitening.T, after @ whitening.T
    free = u - now @ (now.T @ u) / len(u)
    excited = float(np.linalg.svd(free / (np.linalg.norm(u, axis=0) + 1e-300), compute_uv=False)[-1])
    report = Report("failed", steps=len(u), excitation=excited, directions=(len(whitening), len(covariance)))
    if problem := excitation_problem(1.0, excited):
        return Result(task, replace(report, problems=(problem,)))

    # Rows are scaled by the signal's size, so that no episode outweighs the others.
    weights = 1 / (np.linalg.norm(now, axis=1, keepdims=True) + 1e-300)
    now, then, u, x = (weights * signal for signal in (now, then, u, states[:, -2]))
    solver, state_cost = SplitLeastSquares(_triangle(now, then), _RIDGE), np.vecdot(x @ task.Q, x)
    K = Gain.from_kernel(task.behaviour_gain).taps(task) @ covariance @ whitening.T
    for iteration in range(1, _MAX_ITERATIONS + 1):  # noqa: B007
        feedback = now @ K.T
        cross = 2 * ((u + feedback)[:, :, None] * now[:, None]).reshape(len(u), -1)
        cost = state_cost + np.vecdot(feedback @ task.R, feedback)
        _, rest, missed, _ = solver.solve(np.hstack([cross, _triangle(u, feedback)]), cost[:, None])
        H, G = rest[: K.size].reshape(K.shape), from_triangle(rest[K.size :, 0], len(K))
        K, previous = np.linalg.solve(task.R + G, H), K
        if converged := bool(np.linalg.norm(K - previous) < _THRESHOLD * np.linalg.norm(K)):
            break
    # Smooth histories leave P itself undetermined, even where H and G are not.
    usable = converged and np.linalg.eigvalsh(G)[0] > 0
    problem = (
        "Discrete-time policy iteration did not reach a positive value. "
        "It needs clean data that excite the whole window, and a stabilising initial gain."
    )
    report = replace(
        report,
        problems=() if usable else (problem,),
        converged=converged,
        iterations=iteration,
        residual=float(np.linalg.norm(missed) / np.linalg.norm(cost)),
    )
    return Result(task, report, K @ whitening if usable else None)


class _DiscreteIteration(Method):
    def minimum_steps(self, task: Task) -> int:
        if (count := _unknowns(task)) > _MAX_UNKNOWNS:
            raise InvalidInputError(
                f"The augmented state has {count:,} unknowns; the limit is {_MAX_UNKNOWNS:,}. Use a larger dt."
            )
        if task.initial_gain is None:
            raise InvalidInputError("Discrete-time ADP needs a stabilising initial gain; give initial_gain=K0.")
        return count

    def from_states(self, survey: Survey) -> Result:
        return discrete_policy_iteration(survey.task, survey.data)

    def solver(self) -> Solver:
        raise InvalidInputError("Discrete-time ADP needs the whole state; with outputs, use ADPAgent.")


class DiscreteADPAgent(Learner, LinearAgent):
    """Learns by discrete policy iteration, with the whole observation s as the state and the cost Σ x'Qx + u'Ru.

    Each step gives one equation in P, H = B'PA and G = B'PB of the unknown sampled plant:

        s'Ps − s⁺'Ps⁺ + 2 (u + Ks)'H s + u'Gu − (Ks)'G Ks = x'Qx + (Ks)'R Ks,    K⁺ = (R + G)⁻¹ H.

    It needs a stabilising initial gain, and has the methods of `ADPAgent`.

    Args:
        env, task, seed, tensorboard_log, initial_gain, delay, tolerance, weights: as for `ADPAgent`.

    Example:
        >>> env = gym.make("tddp/LinearDelay-v0", dt=0.25, initial_gain=1)
        >>> excess_cost(DiscreteADPAgent(env, seed=0).learn(2_000), env) < 0.05
        True
    """

    run_name = "DiscreteADP"
    _method = _DiscreteIteration()

"""Multiple-model adaptive control: a Bayesian filter over linear models, and the input that is best on their average.

Each model's action value is that of a controller which is told the model. Minimising their mixture is known as QMDP
(Littman, Cassandra and Kaelbling 1995). It never probes the plant in order to learn, so it is not the optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..lags import Lag
from ..system import DelaySystem, Task
from ..validation import Array
from .holding import HoldingPlant
from .memory import RecurrentPolicy
from .sampled import optimal_taps, semi_discretise

# Errors follow Student's distribution with so many degrees of freedom, so that one surprise rules no model out.
_FREEDOM = 30.0
# This keeps the chances defined when every likelihood underflows.
_LEAST_CHANCE = 1e-300


@dataclass(frozen=True, eq=False)
class ModelBank(RecurrentPolicy):
    """The plant follows one model in each step, and the models follow a Markov chain.

    A row of the memory is [the models' chances; whether a step has been taken; the observation; the input].

    Attributes:
        first, transitions: the chances of the model before the first step, and in row i of the one after model i.
        predictors: each model's next sample (models, n, size + m), from the observation and the input.
        noise: the process noise σ of each state. Only the states that have some count as evidence.
        curvatures, slopes: after each model, the action value is u' curvature u + 2 u' slope @ observation.
    """

    task: Task
    first: Array
    transitions: Array
    predictors: Array
    noise: Array
    curvatures: Array
    slopes: Array

    def first_memory(self, observations: Array) -> Array:
        return np.tile(np.pad(self.first, (0, 1 + self.predictors.shape[-1])), (len(observations), 1))

    def _likelihoods(self, causes: Array, observations: Array) -> Array:
        is_noisy, newest = self.noise > 0, self.task.split(observations)[0][:, -1:]
        errors = (newest - np.tensordot(causes, self.predictors, (1, 2)))[..., is_noisy] / self.noise[is_noisy]
        return (1 + np.vecdot(errors, errors) / self.task.dt / _FREEDOM) ** (-(_FREEDOM + is_noisy.sum()) / 2)

    def advance(self, observations: Array, memory: Array) -> tuple[Array, Array]:
        chances, has_stepped, causes = np.split(memory, [len(self.first), len(self.first) + 1], axis=1)
        updated = chances @ self.transitions * self._likelihoods(causes, observations) + _LEAST_CHANCE
        chances = np.where(has_stepped, updated / updated.sum(1, keepdims=True), chances)
        slopes = np.vecdot(np.tensordot(chances, self.slopes, 1), observations[:, None])
        inputs = -np.vecdot(np.linalg.pinv(np.tensordot(chances, self.curvatures, 1)), slopes[:, None])
        inputs = inputs.clip(-self.task.max_input, self.task.max_input)
        return inputs, np.hstack([chances, np.ones_like(has_stepped), observations, inputs])


def _next_sample(system: DelaySystem, task: Task) -> Array:
    """Return the matrix that gives the next sample from [the window; the held input]."""
    newest = task.n_samples * task.n_states
    return semi_discretise(system, task)[newest - task.n_states : newest]


def bank_of_plants(systems: Sequence[DelaySystem], task: Task, noise: Array) -> ModelBank:
    """Each episode has one of the `systems`, which are equally likely. Their inputs must act alike."""
    count, identity = len(systems), np.eye(task.n_inputs)
    predictors = np.array([_next_sample(system, task) for system in systems])
    taps = np.array([optimal_taps(system, task) for system in systems])
    return ModelBank(
        task, np.full(count, 1 / count), np.eye(count), predictors, noise, np.array([identity] * count), taps
    )


def bank_of_lags(system: DelaySystem, task: Task, noise: Array, lag: Lag, horizon: int) -> ModelBank:
    """Each model is a state of the actions' link, which no stamp shows. The values look `horizon` steps ahead."""
    first, transitions, ages = lag.markov_chain(task.action_memory)
    plant, m = HoldingPlant.of(system, task), task.n_inputs
    values = np.zeros((len(ages), plant.size, plant.size))
    for _ in range(horizon):
        forms = np.tensordot(transitions, plant.action_values(values, ages), 1)
        values = plant.minimised(forms)[1]
    entries = np.eye(task.observation_size + m)
    held = entries[task.window_size :].reshape(-1, m, len(entries))[::-1]
    predictors = _next_sample(system, task) @ np.array([np.vstack([entries[: task.window_size], own]) for own in held])
    curvatures, slopes = forms[:, -m:, -m:], forms[:, -m:, :-m] @ plant.reading
    return ModelBank(task, first, transitions, predictors[ages], noise, curvatures, slopes)

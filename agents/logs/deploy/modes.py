"""A controller for a periodic plant or for lags, run sample by sample."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import Task, validation
from tddp_gym.core.rules import lagged_observation
from tddp_gym.errors import InvalidInputError
from tddp_gym.lags import Lags
from tddp_gym.theory.memory import with_own_memory
from tddp_gym.validation import Array

from .actuator import Actuator
from .sampled import SampledController


class ModeController(SampledController):
    """Runs a controller for a periodic plant or for lags. Call it once every `dt`, with the newest reading.

    On a periodic plant, the first call after `reset` is at the phase zero. Under fixed or hidden lags, the reading is
    enough. Under other lags, give its stamps too.

    Args:
        task: describes the observations.
        policy: a function from those to inputs.
        lags: those that the policy was made for.
        names: those of the outputs and the inputs.
        actuator: the limits of the inputs.

    Example:
        >>> controller = OptimalAgent("tddp/NetworkedStick-v0").controller()
        >>> controller([0.0, 0.0, 0.01, 0.0], age=0, held_age=0).shape
        (1,)
    """

    def __init__(
        self, task: Task, policy: Callable[[Array], Array], lags: Lags, names: Sequence[str], actuator: Actuator
    ) -> None:
        if task.inputs_in_flight and not task.stamps:
            raise InvalidInputError("Without stamps, only the plant knows its inputs in flight. Act by `predict`.")
        self._task, self._policy, self._lags = task, policy, lags
        super().__init__(task.n_states, task.dt, names, False, actuator, None)

    def reset(self, y: ArrayLike | None = None, u: ArrayLike = 0.0) -> None:
        self._step = 0
        super().reset(y, u)

    def _settle(self, applied: Array) -> None:
        task, steady = self._task, applied - self._operating_input
        self._act, self._read_at = with_own_memory(self._policy), self._step - 1
        self._window = np.tile(self._reading - self.setpoint, (task.n_samples, 1))
        self._applied = np.tile(steady, (task.inputs_in_flight + 1, 1))
        self._sent = np.tile(steady, (2 * task.action_memory + 2, 1))

    def __call__(
        self, y: ArrayLike | None, *others: Any, age: int | None = None, held_age: int | None = None, **keywords: Any
    ) -> Array:
        """Return the inputs to send.

        Args:
            y: the newest reading, or the latest samples (rows, outputs) of that message, oldest first. Samples that
                never arrive are interpolated.
            age: the steps since it was taken. While no newer one arrives, give it again with its growing age.
            held_age: how old the action was that the plant held in the step before it.
            others, keywords: as for a `Controller`.
        """
        task, lags = self._task, self._lags
        if task.stamps and not lags.are_fixed and None in (age, held_age):
            raise InvalidInputError("These lags vary, so give each reading's `age` and `held_age`.")
        known = task.stamps * np.array([lags.sensor.trimmed().longest, lags.action.trimmed().longest])
        self._age = min(known[0], self._step) if age is None else validation.count("age", age, 0)
        own = min(known[1], self._step - self._age)
        self._held_age = own if held_age is None else validation.count("held_age", held_age, 0)
        self._earlier = np.zeros((0, task.n_states))
        if np.ndim(y) == 2:  # type: ignore[arg-type]
            rows = validation.matrix("y", y, (len(y), task.n_states))  # type: ignore[arg-type]
            self._earlier, y = rows[:-1], rows[-1]
        return super().__call__(y, *others, **keywords)

    def _take_reading(self) -> None:
        """Move the window on to the reading's step, with the inputs that the plant held meanwhile."""
        steps = self._step - self._age - self._read_at
        samples = np.vstack([self._earlier, self._reading]) - self.setpoint
        between = np.linspace(self._window[-1], samples[0], max(steps - len(samples), 0) + 2)[1:-1]
        kept = self._window[: max(len(self._window) + min(steps - len(samples), 0), 0)]
        self._window = np.vstack([kept, between, samples])[-len(self._window) :]
        sent_at = np.minimum(self._age + self._held_age + np.arange(steps)[::-1], len(self._sent) - 1)
        self._applied = np.vstack([self._applied, self._sent[::-1][sent_at]])[-len(self._applied) :]
        self._read_at += steps

    def _control_law(self, applied: Array) -> Array:
        task, memory = self._task, self._task.action_memory
        self._sent = np.vstack([self._sent[1:], applied - self._operating_input])
        if self._step - self._age > self._read_at:
            self._take_reading()
        angle = 2 * np.pi * self._read_at / getattr(self._policy, "period", 1)
        parts = self._window.ravel(), self._applied[1:].ravel(), [np.cos(angle), np.sin(angle)][: task.n_phases]
        observation = np.concatenate(parts)
        if memory:
            age, held_age = np.minimum([[self._step - self._read_at], [self._held_age]], memory + 1) / task.age_unit
            sent = self._sent[-memory:].ravel()
            observation = lagged_observation(observation, age, sent, held_age, self._applied[-1], task.stamps)
        self._step += 1
        return self._operating_input + self._act(observation[None])[0]

    def _c_code(self) -> NoReturn:
        raise InvalidInputError("This controller's gain changes from step to step, so it runs only in Python.")

    _difference_equation = _c_code

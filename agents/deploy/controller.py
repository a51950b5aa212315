"""A linear agent's controller, run sample by sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tddp_gym import validation
from tddp_gym.errors import InvalidInputError, MissingExtraError
from tddp_gym.validation import Array

from ..io.files import PathLike
from .c_header import write_header

_MOST_STATES = 4_000


def checked_limits(limits: Any, count: int) -> Array:
    """The lowest and the highest value of each input, shape (2, count)."""
    try:
        pair = [
            np.broadcast_to(np.array(sign * np.inf if end is None else end, dtype=float), count)
            for sign, end in zip((-1, 1), (None, None) if limits is None else limits, strict=True)
        ]
    except (TypeError, ValueError):
        pair = [np.zeros(1)] * 2
    if not (pair[0] < pair[1]).all():
        raise InvalidInputError(
            f"limits must be (lowest, highest), each one number or {count}, with the lowest below the highest; "
            f"got {limits!r:.80}."
        )
    return np.array(pair)


class Controller:
    """u[k] = Σ `weights`[lag] @ [y − setpoint; u][k − lag], within `limits`, about an operating point.

    Call it once every `dt`. It remembers the inputs after clipping, so a limit winds nothing up. While a reading is
    missing (None, NaN or infinite), it holds its inputs and takes the last good reading for it.
    """

    def __init__(
        self,
        weights: Array,
        dt: float,
        names: Sequence[str],
        track: bool,
        limits: Any = None,
        *,
        rate: ArrayLike | None = None,
        timeout: float | None = None,
        safe: ArrayLike | None = None,
    ) -> None:
        self.weights, self.dt, self.names, self.track = weights, dt, tuple(names), track
        self.n_inputs = weights.shape[1]
        self.n_outputs = weights.shape[2] - self.n_inputs
        self.limits = checked_limits(limits, self.n_inputs)
        self.rate = np.inf if rate is None else validation.per_entry("rate", rate, self.n_inputs)
        if (timeout is None) != (safe is None):
            raise InvalidInputError("Give `timeout` and `safe` together.")
        self.timeout = np.inf if timeout is None else validation.number("timeout", timeout)
        self.safe = self._vector("safe", 0.0 if safe is None else safe, self.n_inputs)
        self.setpoint_gain = -weights[:, :, : self.n_outputs].sum(0)
        self._taps = weights.swapaxes(0, 1).reshape(self.n_inputs, -1)
        self.reset()

    def _vector(self, name: str, value: ArrayLike, size: int) -> Array:
        array = validation.finite_array(name, value)
        if array.shape not in ((), (size,)):
            raise InvalidInputError(f"{name} must be one number or {size}, got shape {array.shape}.")
        return np.broadcast_to(array, size)

    def reset(self, y: ArrayLike | None = None, u: ArrayLike = 0.0) -> None:
        """Take over without a bump from a plant that is steady at `y` under `u`. They become the operating point.

        Without `y` that is zero, or the first reading if the controller holds set points.
        """
        self._started = y is not None or not self.track
        self.setpoint = self._vector("y", 0.0 if y is None else y, self.n_outputs)
        self._origin = np.append(self.setpoint, self._vector("u", u, self.n_inputs))
        self._history = np.zeros((len(self.weights), len(self._origin)))
        self._awaits_setpoint = not self._started
        self._missed = 0

    def __call__(self, y: ArrayLike | None, setpoint: ArrayLike | None = None) -> Array:
        """The inputs for the latest reading. A set point holds until the next is given."""
        p, history, origin = self.n_outputs, self._history, self._origin
        try:
            reading = np.full(p, np.nan) if y is None else np.array(y, dtype=float).reshape(p)
        except (TypeError, ValueError):
            raise InvalidInputError(f"y must be {p} number(s), with None or NaN if missing; got {y!r:.80}.") from None
        if setpoint is not None:
            if not self.track:
                raise InvalidInputError("This controller holds no set points; learn one from outputs with track=True.")
            self.setpoint, self._awaits_setpoint = self._vector("setpoint", setpoint, p), False
        present = np.isfinite(reading)
        if not self._started and present.all():
            origin[:p], self._started = reading, True
            self.setpoint = reading if self._awaits_setpoint else self.setpoint
        history[1:] = history[:-1]
        if self._started:
            history[0, :p] = np.where(present, reading - origin[:p], history[0, :p])
        wanted = history[0, p:]
        if present.all():
            wanted = self._taps @ history.ravel() + self.setpoint_gain @ (self.setpoint - origin[:p])
        self._missed = 0 if present.all() else self._missed + 1
        last, step = origin[p:] + history[0, p:], self.rate * self.dt
        timed_out = self._missed > 0 and self._missed * self.dt >= self.timeout
        u = np.clip(np.clip(self.safe if timed_out else origin[p:] + wanted, last - step, last + step), *self.limits)
        history[0, p:] = u - origin[p:]
        return u

    def export(self, path: PathLike) -> None:
        """Write a C header that does the same and needs nothing else. Its functions are named after the file."""
        if np.isfinite(self.rate).any() or np.isfinite(self.timeout):
            raise InvalidInputError("The header holds no `rate` or `timeout`; leave them out.")
        write_header(Path(path), self.weights, self.dt, self.names, self.track, self.limits)

    def to_control(self) -> Any:
        """A python-control state space from the readings, and then any set points, to the inputs. It has no limits.

        The sign of the feedback is in it, so the loop gain is minus this times the plant.
        """
        try:
            import control
        except ImportError:
            raise MissingExtraError.naming("control", "A python-control system") from None
        p, m, later = self.n_outputs, self.n_inputs, self.weights[1:].reshape(-1, self.weights.shape[2])
        if len(later) > _MOST_STATES:
            raise InvalidInputError(
                f"The state space would have {len(later):,} states, and the limit is {_MOST_STATES:,}. "
                "Fit a log with a longer period."
            )
        C, D = np.eye(m, len(later)), np.hstack([self.weights[0, :, :p], *[self.setpoint_gain] * self.track])
        A, B = np.eye(len(later), k=m) + later[:, p:] @ C, later[:, p:] @ D
        B[:, :p] += later[:, :p]
        sources = [f"{kind}[{index}]" for kind in "yr"[: 1 + self.track] for index in range(p)]
        return control.ss(A, B, C, D, self.dt, inputs=sources, outputs=[f"u[{index}]" for index in range(m)])

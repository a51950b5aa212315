"""What an actuator can do, and what it should do without a reading."""

from typing import Any

import numpy as np

from tddp_gym import validation
from tddp_gym.errors import InvalidInputError
from tddp_gym.validation import Array

# A value of this size is no measurement: instruments report an overload as 9.9e37. It also stands for "no limit" in
# C, where it leaves room for sums in 32 bits.
OVERLOAD = 1e30


def one_or_each(name: str, value: Any, count: int) -> Array:
    array = validation.finite_array(name, value)
    if array.shape not in ((), (count,)):
        raise InvalidInputError.about(name, f"must be one number or {count}, got shape {array.shape}.")
    return np.broadcast_to(array, count)


def _bound(value: Any, count: int, absent: float) -> Array:
    """One bound for each input. None, alone or in a list, stands for `absent`."""
    entries = np.broadcast_to(np.array(value, dtype=object), count)
    return np.array([absent if entry is None else float(entry) for entry in entries])


def _checked_limits(limits: Any, count: int) -> Array:
    try:
        lowest, highest = (None, None) if limits is None else limits
        pair = np.array([_bound(lowest, count, -np.inf), _bound(highest, count, np.inf)])
        if (pair[0] < pair[1]).all():
            return pair
    except (TypeError, ValueError):
        pass
    raise InvalidInputError(
        f"`limits` must be (lowest, highest), each one number or {count}, with the lowest below the highest; "
        f"got {limits!r:.80}."
    )


def _checked_rate(rate: Any, count: int) -> Array:
    try:
        rates = _bound(rate, count, np.inf)
        if (rates > 0).all():
            return rates
    except (TypeError, ValueError):
        pass
    raise InvalidInputError(f"`rate` must be positive, and one number or {count}; got {rate!r:.80}.")


class Actuator:
    """`count` inputs that stay within `limits`, of shape (2, count), and move at most `rate` in a second.

    After `timeout` seconds without a reading, they go to `safe`.
    """

    def __init__(self, count: int, limits: Any = None, rate: Any = None, timeout: Any = None, safe: Any = None) -> None:
        self.limits = _checked_limits(limits, count)
        self.rate = _checked_rate(rate, count)
        if timeout is not None and safe is None:
            raise InvalidInputError("`timeout` needs `safe`, the input to go to once that time has passed.")
        if timeout is None and safe is not None:
            raise InvalidInputError("`safe` needs `timeout`, the seconds to wait for a reading.")
        self.timeout = None if timeout is None else validation.number("timeout", timeout)
        self.safe = np.clip(np.zeros(count), *self.limits) if safe is None else one_or_each("safe", safe, count)
        if (np.clip(self.safe, *self.limits) != self.safe).any():
            raise InvalidInputError(f"`safe` must lie within the limits, got {safe!r:.80}.")

    def timeout_steps(self, dt: float) -> int | None:
        """The count of missing readings in a row at which the timeout is reached."""
        return None if self.timeout is None else max(validation.steps_covering(self.timeout, dt), 1)

    def move(self, start: Array, wanted: Array, dt: float) -> Array:
        """As near to `wanted` as it gets in `dt`. From a start outside the limits, they come before the rate."""
        reach = self.rate * dt
        return wanted.clip(start - reach, start + reach).clip(*self.limits)

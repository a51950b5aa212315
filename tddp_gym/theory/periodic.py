"""The optimum of a sampled plant whose matrices repeat."""

from collections.abc import Sequence

import numpy as np

from ..errors import StabilityError
from ..validation import Array
from .riccati import improved_feedback

_MOST_PERIODS = 5_000


def periodic_lqr(transitions: Sequence[Array], weights: Sequence[Array]) -> tuple[Array, Array]:
    """The gains K[k] of u = −K[k] z, and the value's P at k = 0, by the periodic Riccati equation.

    Step k of a period gives z⁺ = transitions[k] @ [z; u], and costs [z; u]' weights[k] [z; u].
    """
    size = len(transitions[0])
    P = np.zeros((size, size))
    for _ in range(_MOST_PERIODS):
        before, gains = P, []
        for transition, weight in zip(transitions[::-1], weights[::-1], strict=True):
            gains.append(improved_feedback(transition, weight, P))
            loop = np.vstack([np.eye(size), -gains[-1]])
            P = loop.T @ (weight + transition.T @ P @ transition) @ loop
        if (np.abs(np.diag(P - before)) <= 1e-10 * np.diag(P)).all():
            return np.array(gains[::-1]), P
    raise StabilityError("The periodic Riccati equation does not settle: the loop is barely stable. Lower R.")

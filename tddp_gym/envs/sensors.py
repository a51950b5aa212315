"""What the keyword `outputs` means for an env's task."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import validation
from ..errors import InvalidInputError
from ..validation import Array

# A default window spans the delays and this many steps more, for the filtering.
FILTER_STEPS = 24


def checked_outputs(outputs: Any, state_names: Sequence[str]) -> tuple[Array, list[str]]:
    """The matrix C and the outputs' names, from states' names or from C."""
    n, listed = len(state_names), [outputs] if isinstance(outputs, str) else outputs
    if isinstance(listed, Sequence) and listed and all(isinstance(name, str) for name in listed):
        if unknown := [name for name in listed if name not in state_names]:
            raise InvalidInputError(f"{unknown[0]!r} is no state of this plant; choose from {', '.join(state_names)}.")
        return np.eye(n)[[state_names.index(name) for name in listed]], list(listed)
    C = np.atleast_2d(validation.finite_array("outputs", outputs))
    if C.ndim != 2 or C.shape[1] != n or not C.any(1).all():
        raise InvalidInputError(
            f"outputs must be names of states, or a matrix of {n} columns with no row of zeros; got {outputs!r:.80}."
        )
    return C, [f"y{index + 1}" for index in range(len(C))]


def output_weight(Q: Any, C: Array) -> Array:
    """A weight of the states, for the outputs. Outputs that are states keep their weights."""
    to_states = np.linalg.pinv(C)
    weight = to_states.T @ validation.cost_weights(Q, 1.0, C.shape[1], 1)[0] @ to_states
    if not weight.any():
        raise InvalidInputError("The plant's default Q gives these outputs no weight; give Q for them.")
    return weight

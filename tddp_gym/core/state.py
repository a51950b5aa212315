"""Getting and setting the whole state of an env or a wrapper."""

import copy
from typing import Any

from ..errors import InvalidInputError

# These belong to the user's program, and not to the episodes.
_KEPT = ("env", "observation_space", "_observation_space", "action_space", "render_mode", "_viewer", "_drawn")


class Restorable:
    """An env, or a wrapper around one, whose attributes are all of its state."""

    observation_space: Any

    def _layers(self) -> list["Restorable"]:
        layers: list[Any] = [self]
        while hasattr(layers[-1], "env"):
            layers.append(layers[-1].env)
        return [layer for layer in layers if isinstance(layer, Restorable)]

    def _kinds(self) -> list[tuple[type, Any]]:
        return [(type(layer), layer.observation_space.shape) for layer in self._layers()]

    def get_state(self) -> Any:
        """Return a copy of all that decides what happens next: plants, messages in flight and random numbers.

        It can be pickled, for the same version of this package. Other packages' envs and wrappers are not in it.
        """
        layers = [
            {name: part for name, part in layer.__dict__.items() if name not in _KEPT} for layer in self._layers()
        ]
        return self._kinds(), copy.deepcopy(layers)

    def set_state(self, state: Any) -> None:
        """Go back to a state that `get_state` returned. It can be used again, and by another env of the same kind."""
        if not (isinstance(state, tuple) and len(state) == 2 and state[0] == self._kinds()):
            raise InvalidInputError("set_state needs what get_state returned on an env of the same kind and spaces.")
        for layer, attributes in zip(self._layers(), copy.deepcopy(state[1]), strict=True):
            layer.__dict__.update(attributes)

"""SB3's callbacks, driven without importing SB3."""

from typing import Any

from tddp_gym.errors import InvalidInputError


class Callbacks:
    """None, one or a list of SB3 callbacks, or of functions of (locals, globals). False stops learning."""

    def __init__(self, callback: Any, model: Any) -> None:
        given = [] if callback is None else callback if isinstance(callback, list | tuple) else [callback]
        self._objects = [item for item in given if hasattr(item, "init_callback")]
        self._functions = [item for item in given if not hasattr(item, "init_callback")]
        if any(isinstance(item, type) for item in given) or not all(map(callable, self._functions)):
            raise InvalidInputError("callback must be an SB3 callback (not its class), a function, or a list of them.")
        self._model = model
        # As in SB3, one dict serves all callbacks and all steps.
        self._locals: dict[str, Any] = {"self": model}

    def __bool__(self) -> bool:
        return bool(self._objects or self._functions)

    def start(self, **variables: Any) -> None:
        self._locals |= variables
        for item in self._objects:
            item.init_callback(self._model)
            item.on_training_start(self._locals, {})
            item.on_rollout_start()

    def step(self, **variables: Any) -> bool:
        self._locals |= variables
        for item in self._objects:
            item.update_locals(self._locals)
        answers = [item.on_step() for item in self._objects] + [item(self._locals, {}) for item in self._functions]
        return all(answer is None or answer for answer in answers)

    def end(self) -> None:
        for item in self._objects:
            item.on_rollout_end()
            item.on_training_end()

"""Numbers in flags, and the arguments that the library's messages name, as flags."""

import functools
import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

from tddp_gym import TddpError
from tddp_gym.errors import InvalidInputError

P = ParamSpec("P")


def parse_numbers(flag: str, text: str | None) -> Any:
    """A number, a list 1,2 or a matrix 1,0;0,2."""
    if text is None:
        return None
    try:
        return np.squeeze([[float(cell) for cell in row.split(",")] for row in text.split(";")])
    except ValueError:
        raise InvalidInputError(f"{flag} must be numbers such as 1.5 or 1,2 or '1,0;0,2', got {text!r}.") from None


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def with_flags(text: str, command: Callable[..., None]) -> str:
    """`text` with each `name`, `name="value"` or `name=True` of the command's arguments written as its flag."""
    names = "|".join(inspect.signature(command).parameters)

    def flag(mention: re.Match[str]) -> str:
        return f"{_flag(mention[1])} {mention[2]}" if mention[2] else _flag(mention[1])

    return re.sub(rf'`({names})(?:=True|="(\w+)")?`', flag, text)


def naming_flags(command: Callable[P, None]) -> Callable[P, None]:
    """The command, with its errors and warnings passed through `with_flags`."""

    @functools.wraps(command)
    def reworded(*arguments: P.args, **keywords: P.kwargs) -> None:
        show = warnings.showwarning

        def show_reworded(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
            show(category(with_flags(str(message), command)), category, *rest, **named)

        with warnings.catch_warnings():
            warnings.showwarning = show_reworded
            try:
                command(*arguments, **keywords)
            except TddpError as error:
                message, argument = str(error), getattr(error, "argument", None) or ""
                if argument in inspect.signature(command).parameters:
                    message = _flag(argument) + message.removeprefix(argument)
                error.args = (with_flags(message, command),)
                raise

    return reworded

"""Numbers in flags, and rewording the library's messages, which name Python arguments, for the command line."""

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


def with_flags(text: str, command: Callable[..., None]) -> str:
    """`text` with each of the command's arguments written as its flag. Quoted names and paths stay as they are."""
    parameters = inspect.signature(command).parameters
    name = "|".join(parameters)
    compound = "|".join(parameter for parameter in parameters if "_" in parameter)
    mentions = (
        rf'`(?:{name})(?:=(?:"\w+"|True|[\d.]*\d))?`',
        rf'(?:{name})=(?:"\w+"|True|[\d.]*\d)',
        rf"(?:{compound})(?=[ ,;]|\.?$|\. )",
        rf"(?:{name})(?= must | is given| contains)",
        rf"(?:{name})(?=(?: and (?:{name}))* should be)",
        r"(?<=needs a )window",
    )

    def flag(mention: re.Match[str]) -> str:
        argument, _, value = mention[0].strip("`").partition("=")
        return " ".join(["--" + argument.replace("_", "-"), *[value.strip('"')] * (value not in ("", "True"))])

    # Some messages give both spellings.
    text = re.sub(r'\w+=[\w".]+ \((--[^)]+)\)', r"\1", text)
    return re.sub(rf"(?<![^\s(])(?<![Tt]he )(?:{'|'.join(mentions)})", flag, text)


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
                error.args = (with_flags(str(error), command),)
                raise

    return reworded

"""The errors and warnings of the project. Every message names the cause and the fix."""


class TddpError(Exception):
    """Reports bad input or a result that cannot be had. Commands print it without a traceback.

    Each is also a `ValueError`, or for a missing extra an `ImportError`.

    Example:
        >>> try:
        ...     gym.make("tddp/MetalCutting-v0", dt=-1)
        ... except TddpError as error:
        ...     print(isinstance(error, ValueError))
        True
    """


class InvalidInputError(TddpError, ValueError):
    """An argument, action or file cannot be used. If `argument` is set, the message starts with that name."""

    argument: str | None = None

    @classmethod
    def about(cls, argument: str, problem: str) -> "InvalidInputError":
        error = cls(f"{argument} {problem}")
        error.argument = argument
        return error


class StabilityError(TddpError, ValueError):
    """A gain does not stabilise the plant, or no gain can."""


class LearningError(TddpError, ValueError):
    """The data do not yield a controller that can be trusted."""


class MissingExtraError(TddpError, ImportError):
    """An optional dependency is not installed."""

    @classmethod
    def naming(cls, extra: str, purpose: str) -> "MissingExtraError":
        return cls(
            f"{purpose} needs the '{extra}' extra. Install it from the tddp-gym checkout: pip install \".[{extra}]\""
        )


class TddpWarning(UserWarning):
    """Warns that a result was delivered, but with a caveat.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", TddpWarning)  # so that a doubtful controller stops the program
    """

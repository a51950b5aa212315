"""What every script shares: argument parsing, and errors and warnings without tracebacks."""

import sys
import warnings
from collections.abc import Callable, Sequence

import tyro

from agents.common.io.console import spell_out_unprintable
from tddp_gym import TddpError


def run_command(command: Callable[..., None], argv: Sequence[str] | None, name: str) -> None:
    """Call `command` with the flags that its signature and docstring define."""
    spell_out_unprintable()
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            tyro.cli(command, args=argv, prog=f"tddp {name}")
        except (TddpError, OSError) as error:
            sys.exit(f"error: {error}")
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            sys.exit(130)

"""Progress bars and the stages of a fit, on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

STAGES = logging.getLogger("agents.stages")
"""A long computation says here, at the level INFO, what it turns to."""


@contextmanager
def showing_stages() -> Iterator[None]:
    """Print a line for each stage during the block."""
    handler, level = logging.StreamHandler(sys.stderr), STAGES.level
    handler.setFormatter(logging.Formatter("%(message)s..."))
    STAGES.addHandler(handler)
    STAGES.setLevel(logging.INFO)
    try:
        yield
    finally:
        STAGES.removeHandler(handler)
        STAGES.setLevel(level)


@contextmanager
def progress_bar(label: str, total: int | None, enabled: bool = True) -> Iterator[Callable[[int], None]]:
    """Yields the function that advances the bar."""
    if not enabled:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=Console().is_terminal) as progress:
        yield partial(progress.advance, progress.add_task(label, total=total))

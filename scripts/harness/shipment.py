"""A run as it travels to a worker that shares no disk with us, and what the worker does with it."""

import importlib
import pickle
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .runs import RunConfig, RunResult
from .user_code import build, import_root, sibling_files, user_modules

Attempt = Callable[[RunConfig], list[RunResult] | str]


class UnfitWorkerError(Exception):
    """The worker's tddp-gym is not the client's."""


def pack(attempt: Attempt, config: RunConfig, key: str) -> bytes:
    """Bytes that run `attempt(config)` when they are unpickled, and give its pickled outcome.

    The scheduler sees only bytes and `pickle.loads`, so it needs no tddp-gym.
    """
    files = {
        path.relative_to(root).as_posix(): path.read_bytes()
        for path, root in sibling_files(user_modules(config.agent, config.env.name)).items()
        if root.resolve() == Path.cwd().resolve()
    }
    return pickle.dumps(_Call(_receive, (build(), pickle.dumps((attempt, config, key, files)))))


@dataclass(frozen=True)
class _Call:
    function: Callable[..., bytes]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Callable[..., bytes], tuple[Any, ...]]:
        return self.function, self.arguments


class _UserCode:
    """The client's modules on a worker, which outlives many commands and many edits."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.undo = ExitStack()

    def install(self, files: dict[str, bytes]) -> None:
        if files == self.files:
            return
        self.undo.close()
        packages = {_package(name) for name in (*files, *self.files)}
        for name in [name for name in sys.modules if name.partition(".")[0] in packages]:
            del sys.modules[name]
        importlib.invalidate_caches()
        # The worker's own copy serves if it is the same, since data files may lie beside it.
        if not all(_is_here(name, source) for name, source in files.items()):
            folder = self.undo.enter_context(tempfile.TemporaryDirectory(prefix="tddp-"))
            for name, source in files.items():
                (path := Path(folder, name)).parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(source)
            sys.path.insert(0, folder)
            self.undo.callback(sys.path.remove, folder)
        self.files = files


def _package(file: str) -> str:
    return file.partition("/")[0].removesuffix(".py")


def _is_here(file: str, source: bytes) -> bool:
    root = import_root(_package(file))
    return root is not None and (root / file).is_file() and (root / file).read_bytes() == source


_user_code = _UserCode()
# Seeds, warning filters and the import path belong to the whole process.
_one_at_a_time = threading.Lock()


def _receive(client_build: str, content: bytes) -> bytes:
    """Other versions call this too, so its name and arguments must not change."""
    if client_build != build():
        raise UnfitWorkerError(f"it has tddp-gym {build()}")
    attempt, config, key, files = pickle.loads(content)
    with _one_at_a_time:
        _user_code.install(files)
        if config.key() != key:
            return pickle.dumps(
                "the worker's copy of your agent or env is not the one that this command started with. Install the "
                "same copy on the worker, or run from the folder that holds it, so that it is sent along."
            )
        return pickle.dumps(attempt(config))

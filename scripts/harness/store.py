"""Finished runs on disk, one file each, named after their config."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from agents.common.io.files import PathLike, atomic_path, check_format
from tddp_gym import Lag
from tddp_gym.errors import InvalidInputError

from .runs import RunConfig, RunResult

FORMAT, VERSION = "tddp-gym results", 1
PUBLISHED = Path(__file__).with_name("published")
PUBLISHED_SUITE = PUBLISHED / "suite.json"


def _strict(value: Any) -> Any:
    """JSON has no infinity or NaN, so they are stored as text."""
    if isinstance(value, dict):
        return {name: _strict(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(entry) for entry in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: PathLike, content: dict[str, Any]) -> None:
    """Strict JSON with a line for each entry, and for each item of a list."""
    lines = []
    for name, value in _strict(content).items():
        items = ",\n".join(map(json.dumps, value)) if isinstance(value, list) else None
        lines.append(f"{json.dumps(name)}: " + (json.dumps(value) if items is None else f"[\n{items}\n]"))
    with atomic_path(path) as scratch:
        scratch.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def write_results(path: PathLike, results: Sequence[RunResult], **extra: Any) -> None:
    write_json(path, {"format": FORMAT, "version": VERSION, **extra, "runs": [asdict(run) for run in results]})


def read_results(path: PathLike) -> list[RunResult]:
    """The runs in a `results.json`, or in the file of one run."""
    try:
        stored = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise DamagedResultsError(f"{path} is truncated or not JSON: {error}.") from None
    check_format(stored, FORMAT, VERSION, path)
    try:
        return [RunResult.from_dict(run) for run in stored["runs"]]
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedResultsError(f"{path} is damaged: {error!r}.") from None


def _scored_on(config: RunConfig) -> tuple[Any, ...]:
    """Return what two runs must share for their costs to compare, however their keywords were spelt."""
    env = config.env.physical()
    keywords = {name: Lag.parse(name, value) if name == "action_lag" else value for name, value in env.keywords.items()}
    return env.name, keywords, config.episodes, config.evaluation_seed


def runs_beside(source: str, configs: Sequence[RunConfig]) -> list[RunResult]:
    """The stored runs of other agents on the envs and episodes of `configs`. `source` is a path, or "published"."""
    points = [point for config in configs for point in config.points()]
    planned = [(_scored_on(point), point) for point in points]
    runs, taken = [], {(str(point.env), point.agent): "this command" for point in points}
    for path in sorted(PUBLISHED.glob("*.json")) if source == "published" else [Path(source)]:
        for run in read_results(path):
            terms = _scored_on(run.config)
            env = next((point.env for own, point in planned if own == terms), None)
            # An agent's runs on one env come from one file.
            if env is not None and taken.setdefault((str(env), run.config.agent), str(path)) == str(path):
                runs.append(replace(run, config=replace(run.config, env=env)))
    if not runs:
        raise InvalidInputError(
            f"{source} holds no other agent's run on these envs with {configs[0].episodes} episodes."
        )
    return runs


class DamagedResultsError(InvalidInputError):
    """A results file cannot be read, though not because of its version."""


def file_name(text: str) -> str:
    return re.sub(r"[^\w=.-]+", "_", text).strip("._")[:60]


class RunStore:
    """A changed config has another key, so it is never mixed with old results."""

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder)
        self._keys: dict[str, str] = {}

    def key(self, config: RunConfig) -> str:
        # The key is taken once, so that editing an agent's file while it runs cannot mislabel its result.
        if (key := self._keys.get(repr(config))) is None:
            key = self._keys[repr(config)] = config.key()
        return key

    def path(self, config: RunConfig) -> Path:
        return self.folder / f"{file_name(f'{config.env.name}-{config.agent}')}-{config.seed}-{self.key(config)}.json"

    def get(self, config: RunConfig) -> list[RunResult] | None:
        """The stored results. A damaged file counts as missing, and is replaced when the run is repeated."""
        try:
            return read_results(self.path(config)) or None
        except (FileNotFoundError, DamagedResultsError):
            return None

    def put(self, config: RunConfig, results: Sequence[RunResult]) -> None:
        write_results(self.path(config), results)

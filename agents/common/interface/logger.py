"""A logger with the interface of SB3's, which writes numbers without loading torch."""

import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from tddp_gym import TddpWarning

from ..io.console import say
from ..io.files import PathLike
from ..io.tables import markdown

_DEBUG, _INFO, _WARN, _ERROR, _DISABLED = 10, 20, 30, 40, 50


def next_run_folder(root: PathLike, name: str) -> Path:
    """`root/name_1`, `root/name_2`, … as in SB3."""
    number = 1
    while (Path(root) / f"{name}_{number}").exists():
        number += 1
    return Path(root) / f"{name}_{number}"


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_) or getattr(value, "shape", None) == ()


class Logger:
    """Writes to TensorBoard if it has a folder, and prints if it is verbose.

    Arrays, text, figures and the like go through SB3's own writer, which then takes over the numbers too.
    """

    def __init__(self, folder: PathLike | None = None, verbose: int = 0) -> None:
        self.dir = None if folder is None else str(folder)
        self.verbose, self.level = verbose, _INFO
        self.name_to_value: dict[str, Any] = defaultdict(float)
        self.name_to_count: Counter[str] = Counter()
        self.name_to_excluded: dict[str, tuple[str, ...]] = {}
        self._writer: Any = None
        self._sb3_writer: Any = None

    def get_dir(self) -> str | None:
        return self.dir

    @property
    def output_formats(self) -> list[Any]:
        """SB3's TensorBoard writer for the folder, which some callbacks write to directly. This loads torch."""
        if self.dir is None:
            return []
        if self._sb3_writer is None:
            from stable_baselines3.common.logger import TensorBoardOutputFormat

            # TensorBoard follows only the latest file of a folder.
            self.close()
            self._sb3_writer = TensorBoardOutputFormat(self.dir)
        return [self._sb3_writer]

    def record(self, key: str, value: Any, exclude: str | tuple[str, ...] | None = None) -> None:
        # Torch, which makes the histograms, wants arrays that it may write to.
        self.name_to_value[key] = value.copy() if isinstance(value, np.ndarray) else value
        self.name_to_excluded[key] = (exclude,) if isinstance(exclude, str) else exclude or ()

    def record_mean(self, key: str, value: Any, exclude: str | tuple[str, ...] | None = None) -> None:
        """Keep the mean of the values since the last dump."""
        if value is not None:
            self.name_to_count[key] += 1
            mean = self.name_to_value[key]
            self.record(key, mean + (value - mean) / self.name_to_count[key], exclude)

    def dump(self, step: int = 0) -> None:
        if self.level == _DISABLED:
            return
        if self.verbose and (shown := self._recorded_for("stdout")):
            rows = ([tag, f"{value:.3g}" if isinstance(value, float) else str(value)] for tag, value in shown.items())
            say(markdown(["name", "value"], rows) + "\n")
        if self.dir is not None and (values := self._recorded_for("tensorboard")):
            self._write_events(int(step), values)
        for recorded in (self.name_to_value, self.name_to_count, self.name_to_excluded):
            recorded.clear()

    def _recorded_for(self, output: str) -> dict[str, Any]:
        tags = sorted(tag for tag, excluded in self.name_to_excluded.items() if output not in excluded)
        return {tag: self.name_to_value[tag] for tag in tags}

    def _write_events(self, step: int, values: dict[str, Any]) -> None:
        numbers = {tag: float(value) for tag, value in values.items() if _is_number(value)}
        if self._sb3_writer is not None or len(numbers) < len(values):
            try:
                self.output_formats[0].write(values | numbers, dict.fromkeys(values, ()), step)
                return
            except ImportError:
                left_out = ", ".join(sorted(values.keys() - numbers))
                message = f"Without the 'baselines' extra only numbers are logged, not {left_out}."
                warnings.warn(message, TddpWarning, stacklevel=3)
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self._writer = self._writer or EventFileWriter(self.dir)
        summary = Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in numbers.items()])
        self._writer.add_event(Event(wall_time=time.time(), step=step, summary=summary))

    def write(self, step: int, scalars: dict[str, float]) -> None:
        for tag, value in scalars.items():
            self.record(tag, value)
        self.dump(step)

    def set_level(self, level: int) -> None:
        self.level = level

    def log(self, *words: Any, level: int = _INFO) -> None:
        if self.verbose and level >= self.level:
            say(" ".join(map(str, words)))

    def debug(self, *words: Any) -> None:
        self.log(*words, level=_DEBUG)

    def info(self, *words: Any) -> None:
        self.log(*words, level=_INFO)

    def warn(self, *words: Any) -> None:
        self.log(*words, level=_WARN)

    def error(self, *words: Any) -> None:
        self.log(*words, level=_ERROR)

    def close(self) -> None:
        """Flush to disk. A later dump starts another file in the same folder."""
        for writer in filter(None, (self._writer, self._sb3_writer)):
            writer.close()
        self._writer = self._sb3_writer = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_writer": None, "_sb3_writer": None}


def read_scalars(root: PathLike) -> dict[str, list[tuple[int, float]]]:
    """(step, value) by tag, from every run under `root`."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    scalars: dict[str, list[tuple[int, float]]] = {}
    for folder in sorted({path.parent for path in Path(root).rglob("events.out.tfevents.*")}):
        events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
        for tag in events.Tags()["scalars"]:
            scalars.setdefault(tag, []).extend((event.step, event.value) for event in events.Scalars(tag))
    return scalars

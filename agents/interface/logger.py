"""TensorBoard scalars, written as SB3 writes them but without torch."""

import time
from pathlib import Path
from typing import Any

from ..io.files import PathLike


def next_run_folder(root: PathLike, name: str) -> Path:
    """`root/name_1`, `root/name_2`, … as in SB3."""
    number = 1
    while (Path(root) / f"{name}_{number}").exists():
        number += 1
    return Path(root) / f"{name}_{number}"


class Logger:
    """The part of SB3's logger that its callbacks use. Without a folder it writes nothing."""

    def __init__(self, folder: PathLike | None = None) -> None:
        self.dir = None if folder is None else str(folder)
        self.name_to_value: dict[str, Any] = {}
        self._writer: Any = None

    def get_dir(self) -> str | None:
        return self.dir

    def record(self, key: str, value: Any, exclude: str | tuple[str, ...] | None = None) -> None:
        if "tensorboard" not in (exclude or ()):
            self.name_to_value[key] = value

    def dump(self, step: int = 0) -> None:
        scalars = {tag: value for tag, value in self.name_to_value.items() if hasattr(value, "__float__")}
        self.name_to_value = {}
        if self.dir is None or not scalars:
            return
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.compat.proto.summary_pb2 import Summary
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        self._writer = self._writer or EventFileWriter(self.dir)
        values = [Summary.Value(tag=tag, simple_value=float(value)) for tag, value in scalars.items()]
        self._writer.add_event(Event(wall_time=time.time(), step=int(step), summary=Summary(value=values)))

    def write(self, step: int, scalars: dict[str, float]) -> None:
        self.name_to_value.update(scalars)
        self.dump(step)

    def close(self) -> None:
        """Flush to disk. A later dump starts another file in the same folder."""
        if self._writer is not None:
            self._writer.close()
            self._writer = None


def read_scalars(root: PathLike) -> dict[str, list[tuple[int, float]]]:
    """(step, value) by tag, from every run under `root`."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    scalars: dict[str, list[tuple[int, float]]] = {}
    for folder in sorted({path.parent for path in Path(root).rglob("events.out.tfevents.*")}):
        events = EventAccumulator(str(folder), {"scalars": 0}, purge_orphaned_data=False).Reload()
        for tag in events.Tags()["scalars"]:
            scalars.setdefault(tag, []).extend((event.step, event.value) for event in events.Scalars(tag))
    return scalars

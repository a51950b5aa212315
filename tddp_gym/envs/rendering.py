"""Frames that show the plant beside its history window."""

import logging
import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ..system import Task
from ..validation import Array
from .drawing import ACCENT, Moment

_FIGURE = {"figsize": (9.6, 3.6), "dpi": 80}
# As many as there are colours and line styles to tell apart.
_MOST_STATES, _INPUT_STYLES = 10, ("--", ":")
# A window of one sample is drawn with the states that led to it, over at least so many steps.
_TRAIL_STEPS = 20


def _late(steps: int) -> str:
    return f"{steps} step{'' if steps == 1 else 's'} late"


class Viewer:
    def __init__(
        self, task: Task, names: Sequence[str], time_unit: str, draw: Callable[[Axes, Moment], None], on_screen: bool
    ) -> None:
        """`names` are those of the observed signals, then of the inputs."""
        self._task, self._time_unit, self._draw, self._on_screen = task, time_unit, draw, on_screen
        if on_screen:
            from matplotlib import pyplot

            self._figure: Figure = pyplot.figure(**_FIGURE)  # type: ignore[arg-type]
            if self._figure.canvas.required_interactive_framework:
                pyplot.show(block=False)
            else:
                logging.getLogger(__name__).warning("No window can be opened here; use render_mode='rgb_array'.")
        else:
            self._figure = FigureCanvasAgg(Figure(**_FIGURE)).figure  # type: ignore[arg-type]
        self._scene = self._figure.add_axes((0.01, 0.03, 0.48, 0.87))
        self._panel = self._figure.add_axes((0.57, 0.15, 0.41, 0.74))
        self._span = max(task.n_samples - 1 or _TRAIL_STEPS, task.inputs_in_flight)
        self._trail: deque[tuple[int, Array]] = deque(maxlen=self._span + 1)
        self._set_up_panel([name.replace("_", " ") for name in names])
        self._clock = self._figure.text(0.25, 0.915, "", ha="center", fontsize=12)
        self._steps, self._reach = 0, np.zeros(task.n_states + task.n_inputs)

    def _set_up_panel(self, names: Sequence[str]) -> None:
        task, panel, shown = self._task, self._panel, min(self._task.n_states, _MOST_STATES)
        self._curves = [panel.plot([], [], marker="o", markevery=[-1], ms=4, label=name)[0] for name in names[:shown]]
        held = np.linspace(-task.dt * task.inputs_in_flight, 0, task.inputs_in_flight + 1)
        self._stairs = [
            panel.plot(held, 0 * held, style, drawstyle="steps-post", color=ACCENT, linewidth=1, label=name)[0]
            for style, name in zip(_INPUT_STYLES, names[task.n_states :], strict=False)
            if task.inputs_in_flight
        ]
        self._seen = [
            panel.plot([], [], ":", color=curve.get_color(), marker="o", markevery=[-1], ms=7, fillstyle="none")[0]
            for curve in (self._curves if task.action_memory else ())
        ]
        title = "history window" if task.n_samples > 1 else "the state (●), and how it got there"
        panel.set(
            xlabel=f"time before now ({self._time_unit})",
            ylabel="signal / its peak so far",
            ylim=(-1.1, 2.0),
            yticks=(-1, 0, 1),
            title=title if shown == task.n_states else f"the first {shown} of {task.n_states} states",
        )
        panel.grid(alpha=0.25)
        panel.locator_params("x", nbins=5)
        lines = [*self._curves, *self._stairs]
        panel.legend(handles=lines, loc="upper left", ncols=3, fontsize=7, framealpha=0.6)

    def _history(self, window: Array, steps: int) -> tuple[Array, Array]:
        """The times and the states to draw."""
        if len(window) > 1:
            return self._task.dt * np.arange(1 - len(window), 1), window
        self._trail.append((steps, window[0].copy()))
        shown_at, states = map(np.array, zip(*self._trail, strict=True))
        return self._task.dt * (shown_at - steps), states

    def show(
        self, observation: Array, inputs: Array, steps: int, seen: Array | None, held_age: int, age: int
    ) -> np.ndarray | None:
        task, canvas = self._task, self._figure.canvas
        window, past = task.split(observation)
        sizes = np.append(np.abs(window).max(0), np.abs(past).max(0, initial=0.0))
        if steps < max(self._steps, 1):
            self._trail.clear()
            self._reach = sizes
        # The scale only grows during an episode, so that a decaying motion is seen to decay.
        self._reach = np.maximum(sizes, self._reach)
        theta, history = self._history(window, steps)
        self._steps = steps
        reach, input_reach = np.split(np.where(self._reach > 0, self._reach, 1.0), [task.n_states])
        for curve, values in zip(self._curves, (history / reach).T, strict=False):
            curve.set_data(theta, values)
        for stairs, values in zip(self._stairs, (past / input_reach).T, strict=False):
            stairs.set_ydata(np.append(values, values[-1]))
        if self._seen and seen is not None:
            self._show_reading(seen, int(age), reach)
        self._panel.set_xlim(-1.03 * task.dt * self._span, 0.03 * task.dt * self._span)
        time = f"t = {steps * task.dt:.{max(-math.floor(math.log10(task.dt) + 1e-9), 0)}f} {self._time_unit}"
        self._clock.set_text(f"{time}, the action {_late(held_age)}" if held_age else time)
        for artist in (*self._scene.patches, *self._scene.lines, *self._scene.texts):
            artist.remove()
        self._scene.set(xlim=(0, 10), ylim=(-3.4, 3.4), aspect="equal")
        self._scene.set_axis_off()
        self._draw(self._scene, Moment(steps * task.dt, window, inputs, reach))
        canvas.draw()
        if not self._on_screen:
            return np.array(canvas.buffer_rgba())[..., :3].copy()  # type: ignore[attr-defined]
        if canvas.required_interactive_framework:
            canvas.start_event_loop(min(max(task.dt, 0.002), 0.1) / 2)
        return None

    def _show_reading(self, seen: Array, age: int, reach: Array) -> None:
        """Draw the reading at the time when it was taken."""
        task = self._task
        theta = task.dt * (np.arange(1 - task.n_samples, 1) - age)
        for curve, values in zip(self._seen, (task.split(seen)[0] / reach).T, strict=False):
            curve.set_data(theta, values)
        self._span = max(self._span, task.n_samples - 1 + age)
        self._panel.set_title(f"true (●), and seen (○) {_late(age)}")

    def close(self) -> None:
        if self._on_screen:
            from matplotlib import pyplot

            pyplot.close(self._figure)

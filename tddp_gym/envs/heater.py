"""The TCLab heater, known only through a slow and noisy thermometer."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InvalidInputError, TddpWarning
from ..histories import MotionHistory, RandomHistory
from ..lags import Lag
from ..specs import json_value
from ..system import DelaySystem
from .base import DelayEnv
from .definition import NO_LAG
from .drawing import ACCENT, INK, STEEL, Axes, Moment, draw_box, draw_label, tint


class _Default(float):
    """The default of `sensor_lag`, from when that keyword was the sensor's time constant."""


def _warn_of_old_spelling() -> None:
    warnings.warn(
        "On Heater, sensor_lag as a number or a parameter is the sensor's time constant, as in earlier releases. Write "
        "sensor_time_constant for that. For a lag in steps, write sensor_lag=Lag.fixed(2) or [0, 0, 1].",
        TddpWarning,
        stacklevel=2,
    )


@dataclass(kw_only=True, eq=False, repr=False)
class HeaterEnv(DelayEnv):
    """The heater's temperature T and the sensor's S, in kelvin, and the power u, in percent, about 50%.

        175 T' = −T + 0.9 (u(t − 15) + d)
          5 S' = T − S

    The first equation is APMonitor's model of the device. The draught d fades in 200 s. Only S is measured.

    ## Arguments
    Those of `DelayEnv`, and `gain` (0.9), `time_constant` (175), `sensor_time_constant` (5) and `input_delay` (15).
    One positive number as `sensor_lag` is the old spelling of `sensor_time_constant`, and warns.
    """

    parameter_names = ("gain", "time_constant", "sensor_time_constant")
    named_states = ("heater", "sensor", "draught")
    named_inputs = ("power",)
    playback = 20.0

    dt: float = 1.0
    episode_duration: float = 1000.0
    max_input: float = 50.0
    Q: ArrayLike = (0.0, 1.0, 0.0)
    R: ArrayLike = 0.002
    outputs: Sequence[str] | ArrayLike | None = ("sensor",)
    process_noise: ArrayLike = (0.0, 0.0, 0.8)
    observation_noise: ArrayLike = 0.05
    gain: float = 0.9
    time_constant: float = 175.0
    sensor_time_constant: float = 5.0
    sensor_lag: ArrayLike | Lag = _Default(5.0)  # noqa: RUF009
    input_delay: float = 15.0

    def __post_init__(self) -> None:
        if self._has_old_spelling:
            if not self._has_default("sensor_time_constant"):
                raise InvalidInputError("Beside sensor_time_constant, give sensor_lag as Lag.fixed(2) or as chances.")
            _warn_of_old_spelling()
            self.sensor_time_constant = self.sensor_lag  # type: ignore[assignment]
        super().__post_init__()

    @property
    def _has_old_spelling(self) -> bool:
        lag = json_value(self.sensor_lag)
        return isinstance(lag, int | float) and lag != 0 and not isinstance(lag, _Default)

    def link_lags(self) -> tuple[Any, Any]:
        is_unnamed = self._has_old_spelling or isinstance(self.sensor_lag, _Default)
        return self.action_lag, NO_LAG if is_unnamed else self.sensor_lag

    def parameter_name(self, name: str) -> str:
        if name == "sensor_lag":
            _warn_of_old_spelling()
        return super().parameter_name(name.replace("sensor_lag", "sensor_time_constant"))

    def with_default(self, *names: str) -> "HeaterEnv":
        """The released training id takes its scales without any `sensor_lag`."""
        return super().with_default(*names, "sensor_lag")

    def build_system(self) -> DelaySystem:
        gain, slow, fast = self.positive("gain", "time_constant", "sensor_time_constant")
        A = [[-1 / slow, 0, gain / slow], [1 / fast, -1 / fast, 0], [0, 0, -1 / 200]]
        return DelaySystem(A, B=[gain / slow, 0, 0], input_delay=self.input_delay)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([1.0, 1.0, 10.0], sway=0.1, band=(0.01, 0.1))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """The transistor on its heat sink, tinted by the power, and the thermometer."""
        draw_box(axes, 4, -2.6, 7, 0.4, "#3c8d5a")
        for x in np.linspace(2.2, 5.0, 6):
            draw_box(axes, x, 0.9, 0.25, 2.2, STEEL)
        draw_box(axes, 3.6, -0.3, 3.05, 0.5, STEEL)
        draw_box(axes, 3.6, -1.45, 2.2, 1.8, tint(moment.inputs[0] / 50), f"heater\n{50 + moment.inputs[0]:.0f}%")
        axes.plot([4.7, 8, 8], [-1.45, -1.45, -1], INK, lw=1)
        draw_box(axes, 8, 0.9, 0.6, 3.8, "white")
        height = 1.9 + 1.7 * moment.shares[0]
        draw_box(axes, 8, height / 2 - 1, 0.6, height, ACCENT)
        axes.plot([7.4, 8.6], [0.9, 0.9], ":", color=INK, zorder=3)
        draw_label(axes, 8, 3.1, f"sensor {68 + moment.now[0]:.2f} °C")

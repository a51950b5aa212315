"""The TCLab heater, known only through a slow and noisy thermometer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..lags import Lag, Lags
from ..system import DelaySystem
from .base import DelayEnv
from .drawing import ACCENT, INK, STEEL, Moment, draw_box, draw_label, tint
from .histories import MotionHistory, RandomHistory

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(kw_only=True, eq=False, repr=False)
class HeaterEnv(DelayEnv):
    """The heater's temperature T and the sensor's S, in kelvin, and the power u, in percent, about 50%.

        175 T' = −T + 0.9 (u(t − 15) + d)
          5 S' = T − S

    The first equation is APMonitor's model of the device. The draught d fades in 200 s. Only S is measured.

    ## Arguments
    Those of `DelayEnv`, and `gain` (0.9), `time_constant` (175), `sensor_lag` (5) and `input_delay` (15).
    Here one number for `sensor_lag` is the sensor's time constant, in seconds. A list is the chances of lags, as
    on every env.
    """

    parameter_names = ("gain", "time_constant", "sensor_lag")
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
    sensor_lag: float = 5.0
    input_delay: float = 15.0

    def __post_init__(self) -> None:
        self._reading_lag: ArrayLike = 0
        if validation.finite_array("sensor_lag", self.sensor_lag).ndim:
            self._reading_lag, self.sensor_lag = self.sensor_lag, self._defaults()["sensor_lag"]
        super().__post_init__()

    def link_lags(self) -> Lags:
        return Lags(Lag.parse("action_lag", self.action_lag), Lag.parse("sensor_lag", self._reading_lag))

    @property
    def state_names(self) -> list[str]:
        return ["heater", "sensor", "draught"]

    @property
    def input_names(self) -> list[str]:
        return ["power"]

    def build_system(self) -> DelaySystem:
        gain, slow, fast = self.positive("gain", "time_constant", "sensor_lag")
        A = [[-1 / slow, 0, gain / slow], [1 / fast, -1 / fast, 0], [0, 0, -1 / 200]]
        return DelaySystem(A, B=[gain / slow, 0, 0], input_delay=self.input_delay)

    def random_history(self) -> RandomHistory:
        return MotionHistory.of_sizes([1.0, 1.0, 10.0], sway=0.1, band=(0.01, 0.1))

    def draw(self, axes: "Axes", moment: Moment) -> None:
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

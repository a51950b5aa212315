"""A connected vehicle behind human drivers who react late."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import validation
from ..core.plant import Step
from ..core.step_map import Channels, StepMap
from ..errors import InvalidInputError
from ..histories import MotionHistory, RandomHistory, SineHistory
from ..system import DelaySystem
from ..validation import Array
from .base import DelayEnv
from .drawing import INK, Axes, Moment, draw_input

_PAPER_GAIN = (-0.0897, -0.2772, -0.3, 0.5196)
_MAX_DRIVERS = 50


def swaying_vehicles(count: int) -> MotionHistory:
    """Each vehicle is up to 3 m out of place, and sways by 1.5 m at 0.3 to 0.8 rad/s."""
    own, ahead = np.eye(count), np.eye(count, k=-1)
    headways, speeds = np.kron(ahead - own, [[1], [0]]), np.kron(own, [[0], [1]])
    return MotionHistory(headways, speeds, sway=1.5, offset=3.0, band=(0.3, 0.8))


@dataclass(kw_only=True, eq=False, repr=False)
class VehicleString(DelayEnv):
    """A lead vehicle, `n_drivers` humans and the controlled vehicle; see `MixedTrafficEnv`."""

    named_inputs = ("acceleration",)
    forcing_reads_parameters = False

    episode_duration: float = 50.0
    Q: ArrayLike | None = None  # type: ignore[assignment]
    initial_gain: ArrayLike | None = _PAPER_GAIN
    n_drivers: int = 1
    alpha: ArrayLike = 0.1
    beta: ArrayLike = 0.2
    tau: ArrayLike = 1.2
    lead_speed: Callable[[float], float] | ArrayLike | None = None

    def __post_init__(self) -> None:
        self.n_drivers = validation.count("n_drivers", self.n_drivers)
        if self.n_drivers > _MAX_DRIVERS:
            raise InvalidInputError(f"n_drivers is limited to {_MAX_DRIVERS}, got {self.n_drivers}.")
        if self.Q is None:
            self.Q = [1.0, 1.0] * self.n_drivers + [10.0, 10.0]
        if self.initial_gain is _PAPER_GAIN:
            self.initial_gain = np.pad(_PAPER_GAIN, (2 * self.n_drivers - 2, 0))
        if not (self.lead_speed is None or callable(self.lead_speed)):
            table = self.lead_speed = validation.finite_array("lead_speed", self.lead_speed)
            if table.ndim != 2 or table.shape[1] != 2 or (np.diff(table[:, 0]) <= 0).any():
                raise InvalidInputError(
                    "lead_speed must be a function of time, or rows of (time, speed) with rising times."
                )
        super().__post_init__()

    @property
    def slope(self) -> float:
        """The slope of the range policy at the equilibrium."""
        raise NotImplementedError

    @property
    def state_names(self) -> list[str]:
        vehicles = [*(f"driver{index + 1}" for index in range(self.n_drivers)), "cav"]
        return [f"{vehicle}_{quantity}" for vehicle in vehicles for quantity in ("headway", "speed")]

    @property
    def is_forced(self) -> bool:
        return super().is_forced or self.lead_speed is not None

    def build_system(self) -> DelaySystem:
        count, n = self.n_drivers, 2 * self.n_drivers + 2
        self._alpha = validation.per_entry("alpha", self.alpha, count)
        self._beta = validation.per_entry("beta", self.beta, count)
        self._tau = validation.per_entry("The delay tau", self.tau, count)
        delays, self._delay_index = np.unique(self._tau, return_inverse=True)
        headways = np.arange(0, n, 2)
        A, Ad = np.zeros((n, n)), np.zeros((len(delays), n, n))
        A[headways, headways + 1] = -1
        A[headways[1:], headways[1:] - 1] = 1
        own, index = headways[:-1], self._delay_index
        Ad[index, own + 1, own] = self._alpha * self.slope
        Ad[index, own + 1, own + 1] = -(self._alpha + self._beta)
        Ad[index[1:], own[1:] + 1, own[1:] - 1] = self._beta[1:]
        if len(delays) == 1:
            return DelaySystem(A, Ad[0], np.eye(n)[-1], delays[0])
        return DelaySystem(A, Ad, np.eye(n)[-1], delays)

    def lead_deviation(self, times: Array) -> Array:
        """The lead vehicle's speed above the cruise speed; zero before the start."""
        if self.lead_speed is None:
            return np.zeros_like(times)
        if callable(self.lead_speed):
            distinct, index = np.unique(np.maximum(times, 0), return_inverse=True)
            speeds = validation.finite_array("lead_speed", [self.lead_speed(t) for t in distinct.tolist()])
            return np.where(times >= 0, speeds[index], 0.0)
        return np.where(times >= 0, np.interp(times, *np.transpose(self.lead_speed)), 0.0)

    def _lead_terms(self, times: Array, beta: Any, tau: Any) -> tuple[Array, Array]:
        """Return what the lead's speed adds to the first driver's h' and v'."""
        return self.lead_deviation(times), beta * self.lead_deviation(times - tau)

    def external_term(self, times: Array, inputs: Array) -> Array:
        term = super().external_term(times, inputs)
        term[:, 0], term[:, 1] = self._lead_terms(times, self._beta[0], self._tau[0])
        return term

    def channels(self) -> Channels:
        n = self.system.n_states
        return Channels(np.zeros((1 + len(self.system.delays), 0, n)), np.eye(n, 2), slope=0.0)

    def constants(self, step_map: StepMap) -> tuple[Any, ...]:
        return self._beta[0], self._tau[0]

    def forcing(self, step: Step, signals: Array) -> Array:
        return np.concatenate(self._lead_terms(step.times, *step.constants[:2]))

    def draw(self, axes: Axes, moment: Moment) -> None:
        """Gaps are to scale where the env has a cruise headway; otherwise deviations are shrunk to fit."""
        from matplotlib.patches import FancyBboxPatch, Rectangle

        headways, speeds = moment.window[-1, ::2], moment.window[-1, 1::2]
        unit = getattr(self, "cruise_headway", 1.2 * moment.reach[::2].max())
        length = 9 / (3.6 * len(headways) + 1.6)
        fronts = 9.7 - np.cumsum([0, *(length * (1 + 2.4 * (1 + np.clip(headways / unit, -1.2, 1))))])
        fronts += max(length + 0.2 - fronts[-1], 0) * np.linspace(0, 1, len(fronts))
        axes.add_patch(Rectangle((0, -1.1), 10, 2.9, color="#5b6670"))
        for left in np.arange(-2, 12, 2) - 3 * moment.time % 2:
            axes.plot([left, left + 1], [0.6, 0.6], color="white", linewidth=2)
        names = ["lead", *["human"] * self.n_drivers, "CAV"]
        for index, (front, name) in enumerate(zip(fronts, names, strict=True)):
            colour = {"lead": "#d8dde2", "human": "#edae49", "CAV": "#4fb0e8"}[name]
            body = (front - length, -0.3 - length / 4), length, length / 2
            axes.add_patch(FancyBboxPatch(*body, boxstyle=f"round,pad=0,rounding_size={length / 7}", color=colour))
            axes.add_patch(Rectangle((front - 0.42 * length, -0.3 - length / 5), length / 7, 0.4 * length, color=INK))
            if self.n_drivers <= 5:
                label = f"{name}\nΔh {headways[index - 1]:.1f}\nΔv {speeds[index - 1]:.1f}" if index else name
                axes.text(front - length / 2, -1.3, label, ha="center", va="top", fontsize=9 - self.n_drivers // 2)
        draw_input(
            axes,
            max(fronts[-1] - length / 2, 1.2),
            2.2,
            moment.inputs[0] / self.task.max_input,
            f"u = {moment.inputs[0]:.3g}",
        )


@dataclass(kw_only=True, eq=False, repr=False)
class MixedTrafficEnv(VehicleString):
    """Headways h and speeds v, as deviations from uniform flow, of each vehicle behind the lead.

        hᵢ' = vᵢ₋₁ − vᵢ
        vᵢ' = [α (c hᵢ − vᵢ) + β (vᵢ₋₁ − vᵢ)](t − τ)   for a human driver
        v'  = u                                         for the last, controlled vehicle

    ## Spaces, reward and end
    As in `DelayEnv`, with x = (h, v) of each driver from front to back, then of the controlled vehicle.

    ## Start
    Each state is 30 Σ₁₀ sin(w θ) + χ, with w uniform in [−10, 10] and χ in [−30, 30].

    ## Arguments
    Those of `DelayEnv`, and
    - `n_drivers`: the humans between the lead and the controlled vehicle.
    - `alpha`, `beta`, `tau`: one number or one per driver. `range_slope` is c.
    - `lead_speed`: the lead's deviation from the cruise speed, a function of time or rows of (time, speed).

    `Q` defaults to 1 on the drivers' states and 10 on the controlled vehicle's. `max_input` defaults to
    350, times 4 for each further driver, who amplifies the motion of the one ahead.
    """

    parameter_names = ("alpha", "beta", "range_slope", "tau")

    max_input: float | None = None  # type: ignore[assignment]
    range_slope: float = 1.5708

    def __post_init__(self) -> None:
        if self.max_input is None:
            self.max_input = 350.0 * 4.0 ** (min(validation.count("n_drivers", self.n_drivers), 10) - 1)
        super().__post_init__()

    @property
    def slope(self) -> float:
        return validation.number("range_slope", self.range_slope)

    def random_history(self) -> RandomHistory:
        size = np.full(self.system.n_states, 30.0)
        return SineHistory(amplitude=size, offset=size, terms=10, bandwidth=10.0)


@dataclass(kw_only=True, eq=False, repr=False)
class MixedTrafficNonlinearEnv(VehicleString):
    """Mixed traffic with a saturating range policy and limited accelerations.

    A driver's desired speed at the headway h is V(h) = v_max / 2 · (1 − cos(π (h − h_st) / (h_go − h_st))),
    zero below h_st and v_max above h_go. Every acceleration is clipped to `acceleration_limits`.

    ## Spaces and reward
    As in `MixedTrafficEnv`; the cost counts the commanded input. `system` is the linearisation.

    ## Start
    Each vehicle is up to 3 m out of place and sways by 1.5 m at 0.3 to 0.8 rad/s.

    ## End
    As in `DelayEnv`. `info["collision"]` says that a headway is not positive; the episode goes on.

    ## Arguments
    Those of `MixedTrafficEnv` without `range_slope`, and `stop_headway` h_st, `free_headway` h_go,
    `max_speed`, `cruise_speed` and `acceleration_limits`, in metres and seconds.
    """

    parameter_names = ("alpha", "beta", "tau")
    is_linear = False
    forcing_reads_parameters = False

    max_input: float = 5.0
    stop_headway: float = 5.0
    free_headway: float = 35.0
    max_speed: float = 30.0
    cruise_speed: float = 15.0
    acceleration_limits: tuple[float, float] = (-5.0, 2.0)

    def __post_init__(self) -> None:
        stop = validation.number("stop_headway", self.stop_headway)
        self._range = validation.number("free_headway", self.free_headway) - stop
        share = validation.number("cruise_speed", self.cruise_speed)
        share /= validation.number("max_speed", self.max_speed, positive=True)
        if self._range <= 0 or not 0 < share < 1:
            raise InvalidInputError("Choose stop_headway < free_headway and 0 < cruise_speed < max_speed.")
        limits = validation.finite_array("acceleration_limits", self.acceleration_limits)
        if limits.shape != (2,) or not limits[0] < 0 < limits[1]:
            raise InvalidInputError(f"acceleration_limits must be (braking < 0, speeding > 0), got {limits}.")
        self._phase = float(np.arccos(1 - 2 * share))
        self.cruise_headway = stop + self._range * self._phase / np.pi
        super().__post_init__()

    @property
    def slope(self) -> float:
        return self.max_speed / 2 * np.pi / self._range * np.sin(self._phase)

    @property
    def followed_inputs(self) -> tuple[float, float]:
        return self.acceleration_limits

    def random_history(self) -> RandomHistory:
        return swaying_vehicles(self.n_drivers + 1)

    def external_term(self, times: Array, inputs: Array) -> Array:
        term = super().external_term(times, inputs)
        term[:, -1] += np.clip(inputs[0], *self.acceleration_limits) - inputs[0]
        return term

    def _accelerations(self, desire: Array, phase: Array, linear: Array, lead: Array | None) -> Array:
        """Return each driver's acceleration, from the signals of `channels` and the lead's share in the first."""
        wanted = np.cos(np.minimum(np.maximum(phase + self._phase, 0.0), np.pi))
        wanted += math.sin(self._phase) * phase
        wanted -= math.cos(self._phase)
        wanted *= -desire
        wanted += linear
        if lead is not None:
            wanted[0] += lead
        return np.minimum(np.maximum(wanted, self.acceleration_limits[0]), self.acceleration_limits[1])

    def nonlinear_term(self, states: Array, external: Array) -> Array:
        phase, linear = np.split(MixedTrafficNonlinearEnv.channels(self).signals(states).swapaxes(0, 1), 2)
        term = np.zeros_like(states[0])
        term[:, 1:-1:2] = (self._accelerations(self._desire, phase, linear, external[:, 1]) - linear).swapaxes(0, 1)
        term[:, 1] -= external[:, 1]
        return term

    @property
    def _desire(self) -> Array:
        return (self._alpha * self.max_speed / 2)[:, None, None]

    def channels(self) -> Channels:
        """The signals are the phase of each driver's range policy, and then each one's linearised acceleration."""
        count, n = self.n_drivers, self.system.n_states
        drivers, reads = np.arange(count), np.zeros((1 + len(self.system.delays), 2 * count, n))
        reads[1 + self._delay_index, drivers, 2 * drivers] = np.pi / self._range
        reads[1:, count:] = self.system.delay_matrices[:, 1:-1:2]
        speeds = np.eye(n)[:, [*range(1, n, 2), *[0] * (self.lead_speed is not None)]]
        return Channels(reads, speeds, slope=1 + 2 * self._desire.max())

    def constants(self, step_map: StepMap) -> tuple[Any, ...]:
        return *super().constants(step_map), self._desire

    def forcing(self, step: Step, signals: Array) -> Array:
        """Return what each linearised acceleration lacks, and then the lead's speed."""
        count, (braking, speeding), (beta, tau, desire) = self.n_drivers, self.acceleration_limits, step.constants
        phase, linear = signals.reshape(2, count, -1, signals.shape[1])
        terms, lead = np.empty((count + 1 + (self.lead_speed is not None), *phase.shape[1:]), like=signals), None
        if self.lead_speed is not None:
            terms[-1], lead = self._lead_terms(step.times, beta, tau)
        terms[:count] = self._accelerations(desire, phase, linear, lead) - linear
        terms[count] = np.minimum(np.maximum(step.inputs, braking), speeding) - step.inputs
        return terms.reshape(-1, signals.shape[1])

    def events(self, states: Array) -> dict[str, np.ndarray]:
        return {"collision": states[::2].min(0) <= -self.cruise_headway}

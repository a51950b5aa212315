"""Tasks that are hard for today's learners. Each one's `reference` is the best known controller.

Such a controller knows the family of models, and sees only the observations. Keywords that leave the family take it
away, and the env is then scored as any other.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..histories import MotionHistory, RandomHistory, RestHistory
from ..lags import Lag
from ..theory.constrained import ConstrainedRegulator
from ..theory.filtering import ExtendedKalmanPolicy, KalmanPolicy
from ..theory.lqg import Sensing, sensed_plant
from ..theory.model_bank import bank_of_lags, bank_of_plants
from ..theory.sampled import sampled_plant
from .base import DelayEnv
from .drawing import BRASS, INK, STEEL, Axes, Moment, draw_box, draw_input, draw_label
from .linear_loop import ControlLaw, linear_policy, start_covariance
from .metal_cutting import MetalCuttingEnv
from .mixed_traffic import MixedTrafficEnv, swaying_vehicles
from .pendulum_swing_up import PendulumSwingUpEnv
from .repeats import CountingRepeats
from .stick_balancing import StickBalancingEnv

_BEST_KNOWN = "Best known"
# A bank has so many delays. The truck plans anew when its state is off the plan by this share.
_DELAYS, _OFF_PLAN = 61, 0.01
# The queue's delay in steps at the start and at the end of each of TCP's cycles, and the cycle's length.
_CYCLES = ((1, 12, 110), (4, 12, 80), (2, 9, 70))
_QUEUE = Lag.trace([round(lag) for cycle in _CYCLES for lag in np.linspace(*cycle)])
_ROUTES = Lag.per_episode([0.0] + [1 / 12] * 12)
_CHIPS = Lag.outages(0, begin=0.15, end=0.125)


def _shows_noisy_states(plant: DelayEnv) -> bool:
    task = plant.task
    return not task.outputs_only and task.window_covers(plant.system.delays) and bool(plant.disturbance.any())


@dataclass(kw_only=True, eq=False, repr=False)
class HiddenLagStickEnv(StickBalancingEnv):
    """The stick on a robot's hand, whose commands take another route through the network in each episode.

    The route takes 20 to 240 ms, and no stamp tells which. The best known controller keeps a posterior over the lags.
    """

    dt: float = 0.02
    max_input: float = 20.0
    input_delay: float = 0.0
    process_noise: ArrayLike = (0.0, 0.02, 0.0, 0.005)
    action_lag: ArrayLike | Lag = _ROUTES
    stamps: bool = False

    @property
    def own_label(self) -> str | None:
        hides_only_the_action = not self.task.stamps and self.lags.sensor == Lag() and not self.spreads
        return _BEST_KNOWN if hides_only_the_action and _shows_noisy_states(self) else None

    def reference(self) -> ControlLaw:
        return bank_of_lags(self.nominal_system, self.task, self.disturbance, self.lags.action, self.episode_steps)


@dataclass(kw_only=True, eq=False, repr=False)
class BufferbloatStickEnv(HiddenLagStickEnv):
    """The same stick in gusts, whose commands share a router's queue with a download.

    The download fills the queue and backs off, so the lag climbs to 240 ms and drops, unseen, within each episode. The
    best known controller keeps a posterior over the place in that cycle.
    """

    process_noise: ArrayLike = (0.0, 0.05, 0.0, 0.01)
    action_lag: ArrayLike | Lag = _QUEUE


@dataclass(kw_only=True, eq=False, repr=False)
class _RoughCuttingEnv(MetalCuttingEnv):
    """The lathe on uneven stock, which keeps shaking the tool."""

    initial_gain: ArrayLike | None = None
    process_noise: ArrayLike = (0.0, 1.0)

    def random_history(self) -> RandomHistory:
        return MotionHistory(np.eye(2, 1), np.eye(2, 1, -1), sway=1.0, offset=0.0, band=(1.5, 5.0))


@dataclass(kw_only=True, eq=False, repr=False)
class UnknownSpindleEnv(_RoughCuttingEnv):
    """A heavy cut, at a spindle speed that differs from job to job and is not measured.

    A revolution takes 0.65 to 1.95 s. The best known controller keeps a posterior over that delay.
    """

    max_input: float = 500.0
    R: ArrayLike = 20.0
    cutting_stiffness: float = 60.0
    variation: float | Mapping[str, float] = field(default_factory=lambda: {"tau": 0.5})

    @property
    def own_label(self) -> str | None:
        hides_only_the_delay = set(self.spreads) == {"tau"} and not self.task.action_memory and self.window is None
        return _BEST_KNOWN if hides_only_the_delay and _shows_noisy_states(self) else None

    def reference(self) -> ControlLaw:
        delays = self.parameter("tau") * (1 + self.spreads["tau"] * np.linspace(-1, 1, _DELAYS))
        return bank_of_plants([self.system_with({"tau": tau}) for tau in delays], self.task, self.disturbance)


@dataclass(kw_only=True, eq=False, repr=False)
class OutageCuttingEnv(_RoughCuttingEnv):
    """The lathe with a wireless sensor, which flying chips cut off for 0.4 s on average and over half of the time.

    The receiver then repeats the last reading, without a stamp. The best known controller counts the repeats.
    """

    cutting_stiffness: float = 5.0
    sensor_lag: ArrayLike | Lag = _CHIPS
    action_memory: int | None = 50
    stamps: bool = False

    @property
    def own_label(self) -> str | None:
        lags = self.lags
        hides_only_losses = lags.action.is_fixed and not any(lags.sensor.chances[:-1]) and not self.spreads
        return _BEST_KNOWN if hides_only_losses and not self.task.stamps and _shows_noisy_states(self) else None

    def reference(self) -> ControlLaw:
        return CountingRepeats(self.task, self.lags.sensor.longest, linear_policy(self.variant(stamps=True)))


@dataclass(kw_only=True, eq=False, repr=False)
class TruckTrafficEnv(MixedTrafficEnv):
    """A laden truck behind two human drivers, in a wave that is too steep for its 0.5 m/s².

    It measures only its own headway and speed. The best known controller estimates the wave with a Kalman filter, and
    plans within the limit. With `outputs=None` it sees every vehicle, and its plan is the exact optimum.
    """

    reference_label = "Optimum"

    dt: float = 0.5
    episode_duration: float = 60.0
    max_input: float | None = 0.5  # type: ignore[assignment]
    Q: ArrayLike = 10.0
    initial_gain: ArrayLike | None = None
    outputs: Sequence[str] | ArrayLike | None = ("cav_headway", "cav_speed")
    observation_noise: ArrayLike = 0.5
    n_drivers: int = 2

    def random_history(self) -> RandomHistory:
        return swaying_vehicles(self.n_drivers + 1)

    def start_history(self) -> RandomHistory:
        return RestHistory(self.random_history(), kick=1.0)

    def revealing_keywords(self) -> dict[str, Any]:
        if self.own_label != _BEST_KNOWN:
            return {}
        return {"outputs": None, "Q": self.state_weight, "observation_noise": 0.0}

    @property
    def own_label(self) -> str | None:
        if self.task.action_memory or self.is_forced or self.disturbance.any() or self.spreads:
            return None
        return _BEST_KNOWN if self.task.outputs_only and self.sensor_noise.all() else super().own_label

    def reference(self) -> ControlLaw:
        task, system, steps, C = self.task, self.nominal_system, self.episode_steps, self.output_matrix
        if C is None:
            seen = sampled_plant(system, task)
            regulator = ConstrainedRegulator(seen.transition, seen.weight, task.max_input, steps, _OFF_PLAN)
            return lambda observations: regulator(observations @ seen.reading.T)
        plant = sensed_plant(system, task, Sensing(C, self.disturbance, start_covariance(self), self.sensor_noise))
        regulator = ConstrainedRegulator(plant.transition, plant.weight, task.max_input, steps, _OFF_PLAN)
        return KalmanPolicy(task, plant, self.sensor_noise, regulator, steps)

    def draw(self, axes: Axes, moment: Moment) -> None:
        """Draw the car ahead at its measured headway, and the traffic that the truck cannot see as a box."""
        (headway, speed), rear = moment.now, 5.3 + 1.4 * moment.shares[0]
        axes.plot([0, 10], [-1.0, -1.0], color=INK)
        axes.fill([3.2, rear, rear], [-0.4, 0.1, -0.9], color="C0", alpha=0.2)
        draw_box(axes, 1.7, -0.2, 3.0, 1.5, "#4fb0e8", "truck")
        draw_box(axes, rear + 0.6, -0.6, 1.2, 0.7, BRASS, "human")
        draw_box(axes, 9.1, 0.0, 1.7, 1.9, STEEL, "not seen")
        draw_label(axes, 3.0, -1.7, f"Δh {headway:.1f} m    Δv {speed:.1f} m/s")
        draw_input(axes, 1.7, 1.2, moment.inputs[0] / self.task.max_input, f"{moment.inputs[0]:+.2f} m/s²")


@dataclass(kw_only=True, eq=False, repr=False)
class RemotePendulumEnv(PendulumSwingUpEnv):
    """The pendulum in gusts, swung up over a wireless link from a noisy camera that gives only its angle.

    A reading takes up to 100 ms and an action up to 150 ms, and one in ten of each is lost. The best known controller
    is that of `PendulumSwingUpEnv`, on the estimate of an extended Kalman filter.
    """

    outputs: Sequence[str] | ArrayLike | None = ("angle",)
    observation_noise: ArrayLike = 0.02
    process_noise: ArrayLike = (0.0, 0.1)
    action_lag: ArrayLike | Lag = (0.1, 0.3, 0.3, 0.2)
    sensor_lag: ArrayLike | Lag = (0.2, 0.4, 0.3)
    input_delay: float = 0.0

    def start_history(self) -> RandomHistory:
        return self.random_history()

    @property
    def own_label(self) -> str | None:
        if self.hides_lags or not self.task.outputs_only:
            return super().own_label
        return _BEST_KNOWN if self.sensor_noise.all() and self.task.window and not self.input_delay else None

    def reference(self) -> ControlLaw:
        if self.output_matrix is None:
            return super().reference()
        seen = self.variant(outputs=None, Q=self.state_weight, observation_noise=0.0, window=0.0)
        noises = self.sensor_noise, start_covariance(self), np.diag(self.task.dt * self.disturbance**2)
        return ExtendedKalmanPolicy(self.task, self.sampled(), self.output_matrix, *noises, seen.reference())

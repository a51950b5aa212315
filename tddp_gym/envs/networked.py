"""Two plants whose controllers sit behind a radio link."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ..lags import Lag
from .mixed_traffic import MixedTrafficEnv
from .stick_balancing import StickBalancingEnv


@dataclass(kw_only=True, eq=False, repr=False)
class NetworkedStickEnv(StickBalancingEnv):
    """The stick of `StickBalancingEnv` on a robot's hand, controlled at 50 Hz over a busy wireless network.

    The hand reacts at once. A reading takes up to 60 ms and an action up to 80 ms, and one in five of each is lost.
    """

    dt: float = 0.02
    max_input: float = 10.0
    input_delay: float = 0.0
    action_lag: ArrayLike | Lag = (0.1, 0.3, 0.2, 0.1, 0.1)
    sensor_lag: ArrayLike | Lag = (0.2, 0.3, 0.2, 0.1)


@dataclass(kw_only=True, eq=False, repr=False)
class RadioTrafficEnv(MixedTrafficEnv):
    """The vehicle of `MixedTrafficEnv`, driven from the roadside at 10 Hz over a congested radio channel.

    Readings and actions take up to 200 ms. Half of the readings are lost, and 60% of the actions.
    """

    dt: float = 0.1
    episode_duration: float = 30.0
    action_lag: ArrayLike | Lag = (0.1, 0.2, 0.1)
    sensor_lag: ArrayLike | Lag = (0.2, 0.2, 0.1)

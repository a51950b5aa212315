"""The field's methods for deep RL under delay, as Stable-Baselines3 algorithms. Importing this package loads torch."""

import importlib.util

from tddp_gym.errors import MissingExtraError

if importlib.util.find_spec("stable_baselines3") is None:
    raise MissingExtraError.naming("baselines", "Stable-Baselines3")

from .ad_sac import ADSAC
from .bpql import BPQL
from .dcac import DCAC
from .dida import DIDA

__all__ = ["ADSAC", "BPQL", "DCAC", "DIDA"]

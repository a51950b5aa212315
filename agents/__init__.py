"""Learners and reference controllers for time-delay plants. Importing this package loads no torch."""

from .adp.agent import ADPAgent
from .baselines.discrete_adp import DiscreteADPAgent
from .baselines.identified import IdentifiedLQRAgent
from .baselines.model_based import DLQRAgent, InitialGainAgent, OptimalAgent
from .evaluation import excess_cost
from .loading import load_agent

__all__ = [
    "ADPAgent",
    "DLQRAgent",
    "DiscreteADPAgent",
    "IdentifiedLQRAgent",
    "InitialGainAgent",
    "OptimalAgent",
    "excess_cost",
    "load_agent",
]

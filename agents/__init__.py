"""Learners and reference controllers for time-delay plants. Importing this package loads no torch."""

from .adp.agent import ADPAgent
from .analysis.report import Report
from .baselines.discrete_adp import DiscreteADPAgent
from .baselines.identified import IdentifiedLQRAgent
from .baselines.model_based import DLQRAgent, InitialGainAgent, OptimalAgent
from .deploy.controller import Controller
from .evaluation import excess_cost
from .loading import load_agent
from .planning.agent import PlanningAgent

__all__ = [
    "ADPAgent",
    "Controller",
    "DLQRAgent",
    "DiscreteADPAgent",
    "IdentifiedLQRAgent",
    "InitialGainAgent",
    "OptimalAgent",
    "PlanningAgent",
    "Report",
    "excess_cost",
    "load_agent",
]

"""Learners and reference controllers for time-delay plants. Importing this package loads no torch."""

from .adp.agent import ADPAgent
from .analysis.report import Margins, Report
from .baselines.discrete_adp import DiscreteADPAgent
from .baselines.identified import IdentifiedLQRAgent
from .baselines.model_based import DLQRAgent, InitialGainAgent, OptimalAgent
from .deploy.controller import Controller
from .deploy.pid import PIDController
from .evaluation import excess_cost
from .identify.process import Process
from .learning.pid import PID
from .loading import load_agent
from .planning.agent import PlanningAgent

__all__ = [
    "PID",
    "ADPAgent",
    "Controller",
    "DLQRAgent",
    "DiscreteADPAgent",
    "IdentifiedLQRAgent",
    "InitialGainAgent",
    "Margins",
    "OptimalAgent",
    "PIDController",
    "PlanningAgent",
    "Process",
    "Report",
    "excess_cost",
    "load_agent",
]

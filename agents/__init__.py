"""Learners and reference controllers for time-delay plants. Importing this package loads no torch."""

from .adp.agent import ADPAgent
from .baselines.discrete_adp import DiscreteADPAgent
from .baselines.identified import IdentifiedLQRAgent
from .baselines.model_based import DLQRAgent, InitialGainAgent, OptimalAgent
from .common.analysis.process import Process
from .common.analysis.report import Margins, Report
from .evaluation import excess_cost
from .loading import load_agent
from .logs.deploy.controller import Controller
from .logs.deploy.modes import ModeController
from .logs.deploy.pid import PIDController
from .logs.pid.proposal import PID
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
    "ModeController",
    "OptimalAgent",
    "PIDController",
    "PlanningAgent",
    "Process",
    "Report",
    "excess_cost",
    "load_agent",
]

"""Trajectories, and readers for the files that hold them."""

from .readers.logs import read_log
from .sources import load_data
from .trajectories import Episode, Trajectories

__all__ = ["Episode", "Trajectories", "load_data", "read_log"]

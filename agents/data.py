"""Trajectories, and readers for the files that hold them."""

from .common.data import Episode, Trajectories
from .logs.readers.logs import read_log
from .logs.sources import load_data

__all__ = ["Episode", "Trajectories", "load_data", "read_log"]

"""Recorded runs, and the tables that regressions are built on."""

from .trajectories import Episode, Trajectories

__all__ = ["Episode", "Trajectories"]

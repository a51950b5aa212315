"""Trajectories, and readers for the files that hold them."""

from .trajectories import Episode, Trajectories

__all__ = ["Episode", "Trajectories"]

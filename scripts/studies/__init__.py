"""Measurements of accuracy, speed and scaling that the docs quote."""

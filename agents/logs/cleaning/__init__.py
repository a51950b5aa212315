"""Readying recorded data for a fit."""

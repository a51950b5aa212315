"""Data-driven policy iteration."""

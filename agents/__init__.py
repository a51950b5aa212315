"""Learners and reference controllers for time-delay plants."""

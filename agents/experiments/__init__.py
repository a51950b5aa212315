"""Evaluation, benchmark runs, statistics and reports."""

"""Atomic files, the agent file, tables and progress bars."""

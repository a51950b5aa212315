"""Readers of the files and objects that hold recorded data."""

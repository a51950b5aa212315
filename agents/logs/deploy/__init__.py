"""Controllers that run sample by sample, in Python and in C."""

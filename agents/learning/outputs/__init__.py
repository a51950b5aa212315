"""Learning from outputs alone, on the window of past outputs and inputs."""

"""PID gains for one loop: those that ran, and better ones."""

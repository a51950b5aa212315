"""The tools for logs: readers, cleaning, faults of the actuator, PID, feedforward and export."""

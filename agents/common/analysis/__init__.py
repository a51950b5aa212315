"""A controller in closed loop with models of its plant: stability, margins, cost and the verdict."""

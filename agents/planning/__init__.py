"""The agent for nonlinear plants: it learns the step, and plans on it."""

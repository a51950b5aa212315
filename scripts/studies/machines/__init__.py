"""The seeded machines of the studies and tests. Nothing here uses the learners' code or the project's solvers."""

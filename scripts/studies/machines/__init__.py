"""The seeded machines of the studies and tests. What is true of them owes nothing to the learners' code."""

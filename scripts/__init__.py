"""The `tddp` commands."""

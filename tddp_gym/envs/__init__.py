"""The environments. Importing `tddp_gym` registers them."""

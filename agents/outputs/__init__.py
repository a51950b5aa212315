"""Control from measured outputs: two models of the plant, and LQG on the better one."""

"""The experiments of Cui, Pang and Jiang, rerun."""

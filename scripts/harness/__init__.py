"""The benchmark: runs, workers, their store, statistics, tuning and the report."""

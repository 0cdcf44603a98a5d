"""The driver of the benchmark: it mounts, times and reports."""

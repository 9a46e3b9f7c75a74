"""Evaluation, baselines, benchmarks and sweep-log files."""

"""The command line: the only place that picks concrete drivers."""

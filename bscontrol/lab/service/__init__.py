"""Benchmarks of the whole service, which runs in processes of its own on loopback."""

"""Designs from given data, sweep logs, and replay."""

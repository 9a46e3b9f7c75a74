"""Adapters for real hardware."""

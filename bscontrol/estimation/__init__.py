"""Channels from readings. Arrays in, arrays out."""

"""Beams from channels. Arrays in, arrays out."""

"""Drivers for phase-shifter arrays, simulated and real."""

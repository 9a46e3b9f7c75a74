"""Real-time multicast beam control for millimetre-wave phased arrays."""

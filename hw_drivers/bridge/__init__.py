"""Both ends of the ZeroMQ protocol."""

"""The closed loop, and the studies built on it."""

"""Time series in: sources, reading, the time grid and agent parameters."""

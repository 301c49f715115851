"""The evidence for plans with devices. See `python -m benchmarks.devices --help`."""

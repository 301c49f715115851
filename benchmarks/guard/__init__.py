"""What the guard holds, in backtests and live, and what it costs the service."""

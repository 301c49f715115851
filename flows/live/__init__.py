"""The guard, as the web service and a backtest both run it, and what it leaves for the checks."""

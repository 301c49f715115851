"""Regulators, tap changers and switched capacitors, and where they come to rest."""

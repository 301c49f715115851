"""Synthetic sites: the demo, and the starter that `init` writes."""

"""Draws every picture in `docs/images`."""

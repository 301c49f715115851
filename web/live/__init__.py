"""Live readings in, live limits out."""

"""A fair, unattended energy market for a constrained distribution feeder."""

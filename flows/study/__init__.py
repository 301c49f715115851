"""Whether a street is in trouble, and what the cheapest cure is: backtests under named options."""

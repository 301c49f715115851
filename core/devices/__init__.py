"""Batteries, cars and heat: each home's own problem, and the plan that clears them all."""

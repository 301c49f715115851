"""Batteries, cars and heat in a plan: their inputs, state, schedule, triggers and tables."""

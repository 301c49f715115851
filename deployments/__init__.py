"""Schedules, triggers and serving."""

"""Whether the plan in force still holds: triggers, and the correction of a forecast."""

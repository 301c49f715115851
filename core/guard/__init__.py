"""Live limits: what each home may do now, given what all are doing."""

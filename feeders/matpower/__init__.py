"""MATPOWER cases, parsed and never executed."""

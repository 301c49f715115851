"""ALMA, a solver for constrained problems with several objectives."""

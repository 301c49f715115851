"""The experiment of section V of the ALMA paper, and its figures."""

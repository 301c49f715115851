"""The market of one interval, posed as a problem for ALMA."""

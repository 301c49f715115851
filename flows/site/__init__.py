"""The site file: loading, settings and problems."""

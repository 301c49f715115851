"""OpenDSS models, with every phase."""

"""Replaying past days through the steps of operation, and scoring what would have happened."""

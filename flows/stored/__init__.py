"""A plan, into the store's tables and back."""

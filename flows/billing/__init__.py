"""A day's bills, and a month's ledger."""

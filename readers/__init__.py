"""Files into tables, stamps and series."""

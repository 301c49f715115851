"""One reader for each feeder format, each giving the same network form."""

PASSWORD = "tests:only-on-loopback"
"""Of the Prefect server that the tests start."""

"""Plain steps, and thin Prefect flows over them."""

"""The Prefect flows and tasks, and the local Prefect server."""

"""The service that homes and operators talk to. It reads the stores, and needs no Prefect server.

`server` runs the `app`. A request passes `guard` and `access`, and one of `routes` answers it from
what `sites` keeps in memory.
"""

"""The rule that keeps tests off the network."""

import ipaddress
import socket


def require_loopback(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost", socket.gethostname()):
        return
    try:
        address = ipaddress.ip_address(host)
        if address.is_loopback or address.is_unspecified:
            return
    except ValueError:
        pass
    # An OSError, so that a library that merely probes for a route carries on as if offline.
    raise ConnectionRefusedError(f"Tests may reach loopback only, not {host}.")

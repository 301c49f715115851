"""Keeps every Python process that has this folder on its path to loopback, and logs attempts."""

import gc
import os
import sys


def guard(event, arguments):
    if event == "socket.getaddrinfo":
        host = arguments[0]
    elif event == "socket.connect" and isinstance(arguments[1], tuple):
        host = arguments[1][0]
    else:
        return
    if host not in (None, "127.0.0.1", b"127.0.0.1", "localhost", b"localhost", "::1"):
        log = os.open(os.environ["REFUSED_HOSTS"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        os.write(log, f"{host}\n".encode())
        os.close(log)
        raise ConnectionRefusedError(f"Tests may reach loopback only, not {host}.")


sys.addaudithook(guard)
# Most of these processes do little but import Prefect, which this makes quicker.
gc.set_threshold(50_000)

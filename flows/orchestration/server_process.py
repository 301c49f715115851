"""A Prefect server on loopback that stops when its parent does, even if killed."""

import gc
import os
import sys
import threading

from filelock import FileLock

from fairfeeder.flows.orchestration.server_guard import PasswordGate


def main(port: int) -> None:
    # Building the app makes a great many objects and next to no garbage.
    gc.disable()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app()
    gc.freeze()
    gc.enable()
    config = uvicorn.Config(
        PasswordGate(app),
        host="127.0.0.1",
        port=port,
        log_level="warning",
        timeout_graceful_shutdown=2,
    )
    server = uvicorn.Server(config)

    def stop_when_orphaned() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        server.should_exit = True
        deadline = threading.Timer(10, os._exit, [1])
        deadline.daemon = True
        deadline.start()

    threading.Thread(target=stop_when_orphaned, daemon=True).start()
    server.run()


if __name__ == "__main__":
    with FileLock(sys.argv[2]):
        main(int(sys.argv[1]))

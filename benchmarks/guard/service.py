"""The real web service in a process of its own, on a clock that the benchmark sets."""

import mmap
import struct
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

from fairfeeder.web.server import Address, WebServer
from fairfeeder.web.sites import WebService


class SharedClock:
    """Seconds since 1970, in a file that both processes map."""

    def __init__(self, file: Path) -> None:
        self.file = file
        with file.open("a+b") as stream:
            stream.truncate(8)
            self._memory = mmap.mmap(stream.fileno(), 8)

    def set(self, second: float) -> None:
        self._memory[:8] = struct.pack("d", second)

    def __call__(self) -> datetime:
        return datetime.fromtimestamp(struct.unpack("d", self._memory[:8])[0], UTC)


def start(*command: str) -> tuple[subprocess.Popen[str], int]:
    """A Python module that prints the service's address first. Gives its port too."""
    process = subprocess.Popen((sys.executable, "-m", *command), stdout=subprocess.PIPE, text=True)
    assert process.stdout is not None
    return process, int(process.stdout.readline().rpartition(":")[2].strip("/\n"))


def kill(process: subprocess.Popen[str]) -> None:
    process.kill()
    process.communicate()


if __name__ == "__main__":
    service = WebService([Path(sys.argv[1])], {}, SharedClock(Path(sys.argv[2])))
    server = WebServer(service, Address("127.0.0.1", 0))
    print(server.url, flush=True)
    server.run()

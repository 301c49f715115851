"""How much memory this process may have: the machine's, its container's, or its own limit."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROC = Path("/proc/self")
_CGROUPS = Path("/sys/fs/cgroup")


def memory_bytes() -> int | None:
    """None where the system does not say."""
    return min((*_fixed_limits(), *_own_limits()), default=None)


@cache
def _fixed_limits() -> tuple[int, ...]:
    limits = list(container_limits(_PROC, _CGROUPS))
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return tuple(limits)


def container_limits(process: Path, cgroups: Path) -> list[int]:
    """Those of the process's control group and of each above it, in version 2 or 1."""
    files = {cgroups / "memory.max", cgroups / "memory" / "memory.limit_in_bytes"}
    with suppress(OSError, ValueError):
        for line in (process / "cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                if not controllers:
                    files.add(cgroups / group / "memory.max")
                elif "memory" in controllers.split(","):
                    files.add(cgroups / "memory" / group / "memory.limit_in_bytes")
    limits = []
    for file in files:
        with suppress(OSError, ValueError):  # `max` stands for no limit.
            limits.append(int(file.read_text()))
    return limits


@cache
def _own_limits() -> tuple[int, ...]:
    """What `ulimit` leaves when the first file is read. Libraries take much of an address space."""
    if sys.platform == "win32":
        return ()
    import resource

    pages = [0] * 6
    with suppress(OSError, ValueError):
        pages = list(map(int, (_PROC / "statm").read_text().split()))
    taken = {resource.RLIMIT_AS: pages[0], resource.RLIMIT_DATA: pages[5]}
    limits = ((resource.getrlimit(kind)[0], count) for kind, count in taken.items())
    return tuple(
        max(limit - count * resource.getpagesize(), limit // 10)
        for limit, count in limits
        if limit != resource.RLIM_INFINITY
    )

"""Files that would not fit in the memory that the process may have."""

import gzip
import sys

import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.readers.tables import limits, read_table
from fairfeeder.readers.tables.memory import container_limits
from tests.support.cli import run_process
from tests.support.sites import SmallSite

GIB = 2**30


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/pods/one", {"pods/one/memory.max": "max", "pods/memory.max": GIB}),
        ("4:cpu,memory:/one", {"memory/one/memory.limit_in_bytes": GIB}),
        ("0::/outside/this/namespace", {"memory.max": GIB}),
    ],
)
def test_a_containers_limit_is_found(tmp_path, line, files):
    for name, content in {"cgroup": line, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert container_limits(tmp_path, tmp_path) == [GIB]


def test_running_out_of_memory_names_the_file(monkeypatch):
    def too_large(*arguments):
        raise MemoryError

    monkeypatch.setattr("fairfeeder.readers.tables.reading.to_utf8", too_large)
    with pytest.raises(InputError, match=r"big\.csv: There is not enough memory"):
        read_table(b"a,b\n1,2\n", name="big.csv")


def test_lines_are_counted_before_they_are_indexed(monkeypatch):
    monkeypatch.setattr(limits, "byte_limit", lambda: 10_000)
    with pytest.raises(InputError, match="It has 5,000 lines"):
        read_table(b"\n" * 5000)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_small_file_that_unpacks_to_5_gb_is_refused_under_a_limit_of_4(tmp_path):
    import resource

    site = SmallSite(tmp_path)
    rows = gzip.compress(b"2024-05-23T00:00:00+02:00,ash,1.5\n" * 500_000)
    (tmp_path / "demand.csv").write_bytes(gzip.compress(b"time,household,kW\n") + rows * 300)
    ran = run_process(
        "check", site, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (4 * GIB, 4 * GIB))
    )
    assert ran.code == 2
    assert "It unpacks to over" in " ".join((ran.out + ran.err).split())
    assert "Traceback" not in ran.err

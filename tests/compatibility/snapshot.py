"""Record what this release offers and stores: python -m tests.compatibility.snapshot"""

import inspect
import json
import tempfile
import zipfile
from importlib.metadata import version
from pathlib import Path

from typer.main import get_command

import fairfeeder
from fairfeeder.cli import build_app
from fairfeeder.deployments.definitions import define
from fairfeeder.flows.site.loading import load_site
from fairfeeder.flows.site.problems import all_keys
from fairfeeder.storage.tables import TABLES
from tests.support.sites import DAY, SmallSite

RELEASES = Path(__file__).parent / "releases"


def offered_names(site):
    names = {f"key {'.'.join(key)}" for key in all_keys()}
    names |= {f"column {table}.{name}" for table in TABLES for name in TABLES[table].schema.names}
    names |= {f"deployment {each.flow.name}" for each in define(load_site(site))}
    for name, command in get_command(build_app()).commands.items():
        names |= {f"command {name} {word}" for option in command.params for word in option.opts}
    for name in fairfeeder.__all__:
        offered = getattr(fairfeeder, name)
        names.add(f"python {name}")
        if not (inspect.isclass(offered) and issubclass(offered, Exception)):
            for place, argument in enumerate(inspect.signature(offered).parameters.values()):
                position = "" if argument.kind is argument.KEYWORD_ONLY else f" at {place}"
                names.add(f"python {name} {argument.name}{position}")
    return names


def main():
    RELEASES.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        site = SmallSite(Path(folder).resolve(), min_voltage=0.97)
        site.meter(1.3 * site.demand, site.pv)
        site.plan()
        site.correct("18:00")
        site.settle()
        fairfeeder.backtest(site.path, DAY, DAY)
        target = RELEASES / f"{version('fairfeeder')}.zip"
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("names.json", json.dumps(sorted(offered_names(site.path)), indent=0))
            for file in sorted(site.path.rglob("[!.]*.*")):
                content = file.read_bytes()
                if file.suffix == ".json":
                    content = content.replace(bytes(site.path), b"lane")
                archive.writestr(file.relative_to(site.path).as_posix(), content)


if __name__ == "__main__":
    main()

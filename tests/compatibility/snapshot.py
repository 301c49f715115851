"""Record what this release offers and stores: python -m tests.compatibility.snapshot"""

import inspect
import json
import shutil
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
from fairfeeder.storage.packing import pack_day
from fairfeeder.storage.records import RunRecord
from fairfeeder.storage.tables import TABLES
from tests.support.device_sites import DeviceSite
from tests.support.sites import DAY

RELEASES = Path(__file__).parent / "releases"
_RULES = '\n[billing]\nrule = "metered"\nrebate = "energy"\nprice_cap = 1.0\n'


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
        site = DeviceSite(Path(folder).resolve())
        site.add(_RULES)
        site.meter(1.3 * site.demand, site.pv)
        site.plan()
        site.correct("12:00")
        site.correct("18:00")
        site.settle()
        fairfeeder.statements(site.path, DAY, close=True, skip_unplanned=True)
        shutil.rmtree(site.path / "statements")
        fairfeeder.backtest(site.path, DAY, DAY)
        for file in site.store.glob("*/*/*/run.json"):
            anywhere = file.read_bytes().replace(bytes(site.path), b"lane")
            file.write_text(RunRecord.model_validate_json(anywhere).sealed(), "utf-8")
        pack_day(load_site(site.path).store, DAY)
        target = RELEASES / f"{version('fairfeeder')}.zip"
        with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("names.json", json.dumps(sorted(offered_names(site.path)), indent=0))
            for file in sorted(site.path.rglob("[!.]*.*")):
                archive.writestr(file.relative_to(site.path).as_posix(), file.read_bytes())


if __name__ == "__main__":
    main()

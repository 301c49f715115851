"""Loads a CIM model (CGMES 2.4.15 or 3.0) through pandapower's converter."""

import math
import tempfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import IO, Any
from zipfile import ZipFile

from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
from pandapower.converter.cim.cim_classes import CimParser

from fairfeeder.core.errors import InputError, Problem
from fairfeeder.core.messages import listed
from fairfeeder.feeders.pandapower.load import Controller, loading
from fairfeeder.feeders.pandapower.packed import too_large
from fairfeeder.feeders.read import MAX_FILE_BYTES

# A model's header, which names its profile, is within this many bytes of its start.
_HEADER_BYTES = 20_000
_VERSION_3 = b"http://iec.ch/TC57/CIM100"
_NEEDED = {
    "equipment (EQ)": (b"/EquipmentCore/", b"/CoreEquipment-EU/"),
    "steady state hypothesis (SSH)": (b"/SteadyStateHypothesis",),
}
# Operators send a zip of zips, one for each profile.
_MOST_NESTING = 2


def load_cim(path: Path) -> tuple[Any, list[Controller], list[Path]]:
    """From one archive of all the profiles, or from one profile's file and those beside it.

    Also gives the files that were read.
    """
    with loading(path, "Check that it is a CGMES export, with its boundary files."):
        profiles = {path: _profiles(path)}
        if len(profiles[path]) == 1:
            for other in sorted(path.parent.iterdir()):
                if (
                    other != path
                    and other.suffix.lower() == path.suffix.lower()
                    and other.is_file()
                ):
                    found = _profiles(other)
                    profiles |= {other: found} if len(found) == 1 else {}
        texts = [text for found in profiles.values() for text in found]
        if sum(map(len, texts)) > MAX_FILE_BYTES:
            raise too_large(path)
        _check_profiles(path, [text[:_HEADER_BYTES] for text in texts])
        version = "3.0" if _VERSION_3 in texts[0][:_HEADER_BYTES] else "2.4.15"
        with tempfile.TemporaryDirectory() as scratch:
            files = [Path(scratch) / f"{number}.xml" for number in range(len(texts))]
            for file, text in zip(files, texts, strict=True):
                file.write_bytes(text)
            parser = CimParser(cgmes_version=version, ignore_errors=False)
            parser.parse_files([str(f) for f in files], prepare_cim_net=True, set_data_types=True)
        _add_service_states(parser.get_cim_dict())
        targets_kv = _targets_kv(parser.get_cim_dict())
        net = from_cim_dict(parser, cim_version=version, ignore_errors=False)
        _refuse_if_incomplete(path, parser.get_report_container().get_logs())
        controllers = [
            _controller(net, index, row.object, targets_kv)
            for index, row in net.controller.iterrows()
            if row.in_service
        ]
        net["controller"] = net.controller.iloc[:0]
        return net, controllers, list(profiles)


def _add_service_states(cim: dict[str, Any]) -> None:
    """CGMES 3 says in its SSH profile which lines are in service, and the converter looks in EQ."""
    lines, states = cim["eq"]["ACLineSegment"], cim["ssh"].get("Equipment")
    if states is not None and "inService" not in lines:
        off = states.rdfId[states.inService.astype(str).str.lower() == "false"]
        lines["inService"] = ~lines.rdfId.isin(off)


def _refuse_if_incomplete(path: Path, reports: list[Any]) -> None:
    """The converter leaves out what it cannot convert, and says so only in its report."""
    if errors := [each.message for each in reports if each.level.name == "ERROR"]:
        message = f"pandapower's converter says: {errors[0][:200]}"
        raise InputError(
            Problem(str(path), "", message, "Mend that in the model, and export again.")
        )


def _targets_kv(cim: dict[str, Any]) -> dict[str, float]:
    """The voltage that each ratio tap changer aims for, by its identity."""
    changers, states = cim["eq"]["RatioTapChanger"], cim["ssh"]["TapChangerControl"]
    targets = dict(zip(states.rdfId, states.targetValue, strict=True))
    pairs = zip(changers.rdfId, changers.TapChangerControl, strict=True)
    return {changer: targets[control] for changer, control in pairs if control in targets}


def _controller(net: Any, index: int, made: Any, targets_kv: dict[str, float]) -> Controller:
    """The converter takes a stepping tap's band from voltage limits, which a model need not have.

    The band is then the control's own target and deadband, which the converter keeps as `tol`.
    """
    fields = dict(vars(made))
    if math.isnan(fields.get("vm_lower_pu", 0) + fields.get("vm_upper_pu", 0)):
        row = net[made.element].loc[made.element_index]
        target = (
            targets_kv.get(row.tapchanger_id, math.nan) / net.bus.vn_kv[row[f"{made.side}_bus"]]
        )
        fields |= {"vm_lower_pu": target - made.tol / 2, "vm_upper_pu": target + made.tol / 2}
    return Controller(f"controller {index} ({made})", type(made).__name__, fields)


def _profiles(path: Path) -> list[bytes]:
    texts, size = [], 0
    with path.open("rb") as stream:
        for text in _unpacked(stream, path.name, _MOST_NESTING):
            if (size := size + len(text)) > MAX_FILE_BYTES:
                raise too_large(path)
            if b"FullModel" in text[:_HEADER_BYTES]:
                texts.append(text)
    return texts


def _unpacked(stream: IO[bytes], name: str, nesting: int) -> Iterator[bytes]:
    if name.lower().endswith(".xml"):
        yield stream.read(MAX_FILE_BYTES + 1)
    elif name.lower().endswith(".zip") and nesting:
        with ZipFile(BytesIO(stream.read(MAX_FILE_BYTES + 1))) as archive:
            for member in sorted(archive.namelist()):
                with archive.open(member) as inner:
                    yield from _unpacked(inner, member, nesting - 1)


def _check_profiles(path: Path, headers: list[bytes]) -> None:
    counts = {
        name: sum(any(mark in header for mark in marks) for header in headers)
        for name, marks in _NEEDED.items()
    }
    if not headers:
        message, fix = (
            "This is not a CIM model.",
            "Give a CGMES export: its zip or one of its files.",
        )
    elif missing := [name for name, count in counts.items() if not count]:
        message = f"The CIM model lacks its {listed(missing)} profile."
        fix = "Put all its profiles in one zip, or in one folder."
    elif max(counts.values()) > 1:
        message = "There is more than one CIM model, or more than one state of it, here."
        fix = "Put one model's profiles in a zip or a folder of their own."
    else:
        return
    raise InputError(Problem(str(path), "", message, fix))

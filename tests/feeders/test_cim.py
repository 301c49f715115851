"""A small synthetic CGMES model, against the same network built in pandapower."""

from zipfile import ZipFile

import pytest

from fairfeeder.feeders.verify import base_case
from tests.feeders.support import problems, read, voltages, written

pandapower = pytest.importorskip("pandapower")
pytestmark = [pytest.mark.filterwarnings("ignore:::pandapower"), pytest.mark.slow]

VERSIONS = {
    "2.4.15": (
        "http://iec.ch/TC57/2013/CIM-schema-cim16#",
        "http://entsoe.eu/CIM/{}/1/1",
        {"EQ": "EquipmentCore", "SSH": "SteadyStateHypothesis", "TP": "Topology"},
    ),
    "3.0": (
        "http://iec.ch/TC57/CIM100#",
        "http://iec.ch/TC57/ns/CIM/{}-EU/3.0",
        {"EQ": "CoreEquipment", "SSH": "SteadyStateHypothesis", "TP": "Topology"},
    ),
}
BUSES = {"mv": 20.0, "lv": 0.4, "end": 0.4}
TERMINALS = {
    "source": ["mv"], "trafo": ["mv", "lv"], "cable": ["lv", "end"], "homes": ["end"],
}  # fmt: skip


def objects():
    """By profile: each object's class, identity and properties. `#` marks a reference."""
    eq, ssh, tp = [("Substation", "station", {})], [], []
    for bus, kv in BUSES.items():
        level, base = f"#level-{bus}", f"#kv-{bus}"
        eq += [
            ("BaseVoltage", base[1:], {"BaseVoltage.nominalVoltage": kv}),
            (
                "VoltageLevel",
                level[1:],
                {"VoltageLevel.BaseVoltage": base, "VoltageLevel.Substation": "#station"},
            ),
            ("ConnectivityNode", bus, {"ConnectivityNode.ConnectivityNodeContainer": level}),
        ]
        tp += [
            (
                "TopologicalNode",
                f"node-{bus}",
                {
                    "TopologicalNode.BaseVoltage": base,
                    "TopologicalNode.ConnectivityNodeContainer": level,
                },
            ),
            ("ConnectivityNode", f"#{bus}", {"ConnectivityNode.TopologicalNode": f"#node-{bus}"}),
        ]
    for owner, buses in TERMINALS.items():
        for number, bus in enumerate(buses, 1):
            links = {
                "Terminal.ConductingEquipment": f"#{owner}",
                "Terminal.ConnectivityNode": f"#{bus}",
            }
            eq.append(
                ("Terminal", f"{owner}{number}", links | {"ACDCTerminal.sequenceNumber": number})
            )
            ssh.append(("Terminal", f"#{owner}{number}", {"ACDCTerminal.connected": "true"}))
            tp.append(
                ("Terminal", f"#{owner}{number}", {"Terminal.TopologicalNode": f"#node-{bus}"})
            )

    def of(kind, **values):
        return {f"{kind}.{name}": value for name, value in values.items()}

    for number, (kv, r, x) in enumerate([(20, 12, 58), (0.4, 0, 0)], 1):
        end = of(
            "PowerTransformerEnd",
            PowerTransformer="#trafo",
            ratedU=kv,
            ratedS=0.4,
            r=r,
            x=x,
            b=0,
            g=0,
        )
        end |= of("TransformerEnd", endNumber=number, Terminal=f"#trafo{number}")
        eq.append(("PowerTransformerEnd", f"winding{number}", end))
    tap = of(
        "TapChanger",
        lowStep=-4,
        highStep=4,
        neutralStep=0,
        normalStep=0,
        neutralU=20,
        TapChangerControl="#relay",
    )
    tap |= of("RatioTapChanger", stepVoltageIncrement=1.5, TransformerEnd="#winding1")
    voltage_mode = "http://iec.ch/TC57/CIM#RegulatingControlModeKind.voltage"
    eq += [
        ("PowerTransformer", "trafo", {}),
        ("RatioTapChanger", "tap", tap),
        (
            "TapChangerControl",
            "relay",
            of("RegulatingControl", Terminal="#trafo2", mode=voltage_mode),
        ),
        (
            "RegulatingControl",
            "held",
            of("RegulatingControl", Terminal="#source1", mode=voltage_mode),
        ),
        ("ExternalNetworkInjection", "source", {"RegulatingCondEq.RegulatingControl": "#held"}),
        (
            "ACLineSegment",
            "cable",
            of("ACLineSegment", r=0.02, x=0.008, bch=0, gch=0) | {"Conductor.length": 0.1},
        ),
        ("EnergyConsumer", "homes", {}),
    ]
    source = of("ExternalNetworkInjection", p=0, q=0, referencePriority=1)
    ssh += [
        (
            "ExternalNetworkInjection",
            "#source",
            source | {"RegulatingCondEq.controlEnabled": "true"},
        ),
        (
            "RegulatingControl",
            "#held",
            of("RegulatingControl", enabled="true", discrete="false", targetValue=20),
        ),
        ("RatioTapChanger", "#tap", of("TapChanger", step=1, controlEnabled="true")),
        (
            "TapChangerControl",
            "#relay",
            of(
                "RegulatingControl",
                enabled="true",
                discrete="true",
                targetValue=0.4,
                targetDeadband=0.008,
            ),
        ),
        ("EnergyConsumer", "#homes", of("EnergyConsumer", p=0.2, q=0.05)),
    ]
    for name in TERMINALS:
        kind = {"source": "ExternalNetworkInjection", "homes": "EnergyConsumer"}.get(name)
        ssh.append((kind or "Equipment", f"#{name}", {"Equipment.inService": "true"}))
    return {"EQ": eq, "SSH": ssh, "TP": tp}


def profiles(version):
    namespace, address, names = VERSIONS[version]
    for profile, members in objects().items():
        merged = {}
        for kind, name, values in members:
            own = {} if name.startswith("#") else {"IdentifiedObject.name": name}
            merged.setdefault((kind, name), own).update(values)
        lines = [
            f'<rdf:RDF xmlns:cim="{namespace}" xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"',
            ' xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">',
            f'<md:FullModel rdf:about="urn:uuid:{profile}">',
            f"<md:Model.profile>{address.format(names[profile])}</md:Model.profile></md:FullModel>",
        ]
        for (kind, name), values in merged.items():
            lines.append(f'<cim:{kind} rdf:{"about" if name.startswith("#") else "ID"}="{name}">')
            lines += [
                f'<cim:{key} rdf:resource="{value}"/>'
                if "#" in str(value)
                else f"<cim:{key}>{value}</cim:{key}>"
                for key, value in values.items()
            ]
            lines.append(f"</cim:{kind}>")
        yield f"street_{profile}.xml", "\n".join([*lines, "</rdf:RDF>"])


def expected(tap):
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 3, list(BUSES.values()))
    pandapower.create_ext_grid(net, 0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.5, "tap_pos": tap}
    pandapower.create_transformer_from_parameters(
        net, 0, 1, 0.4, 20, 0.4, 1.2, abs(1.2 + 5.8j), 0, 0, tap_changer_type="Ratio", **taps
    )
    pandapower.create_line_from_parameters(net, 1, 2, 0.1, 0.2, 0.08, 0, 1)
    pandapower.create_load(net, 2, 0.2, 0.05)
    pandapower.runpp(net, numba=False)
    return pytest.approx(dict(zip(BUSES, net.res_bus.vm_pu, strict=True)), abs=1e-6)


def test_an_archive_is_read_and_its_tap_changer_acts(tmp_path):
    with ZipFile(tmp_path / "street.zip", "w") as archive:
        for name, text in profiles("2.4.15"):
            archive.writestr(f"export/{name}", text)
    feeder = read(tmp_path / "street.zip")
    assert voltages(feeder) == expected(1)
    assert voltages(feeder, base_case(feeder, settled=True)) == expected(-1)


def test_one_profile_brings_those_beside_it(tmp_path):
    files = [written(tmp_path / name, text) for name, text in profiles("3.0")]
    written(tmp_path / "notes.xml", "<notes/>")
    feeder = read(files[0])
    assert voltages(feeder) == expected(1)
    assert set(feeder.files) == set(files)
    assert "not a CIM model" in problems(tmp_path / "notes.xml")[0].message
    copy = written(tmp_path / "later_SSH.xml", files[1].read_text())
    assert "more than one" in problems(files[0])[0].message
    copy.unlink()
    files[1].unlink()
    assert "lacks its steady state hypothesis" in problems(files[0])[0].message

import numpy as np
import pytest

from fairfeeder import InputError
from fairfeeder.forecasts.devices import read_fleet

HOMES = ("H1", "H2", "007")
HEADER = "device,household,kind,power_kw,capacity_kwh"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "devices.csv").write_bytes(text.encode(encoding))
        return read_fleet(tmp_path / "devices.csv", HOMES)

    return read


def test_defaults_fill_what_each_kind_uses(read):
    fleet = read(f"{HEADER},reserve_kwh\nb,H2,battery,5,10,2\ncar,H1,ev,7.4,60,\nh,7,heat,3,4,\n")
    assert (fleet.names, fleet.households) == (("b", "car", "h"), ("H2", "H1", "007"))
    devices, nan = fleet.devices, np.nan
    assert devices.household.tolist() == [1, 0, 2]
    np.testing.assert_array_equal(devices.efficiency, [0.95, nan, nan])
    np.testing.assert_array_equal(devices.wear, [0.03, nan, nan])
    np.testing.assert_array_equal(devices.standing_loss, [nan, nan, 0.02])
    np.testing.assert_array_equal(fleet.initial_kwh, [6, nan, 0])


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "Device;Household;Kind;Power (kW);Capacity (kWh)\r\nSüd;h1;Battery;4,6;13,5\r\n",
            "utf-16",
        ),
        (
            "Our devices\n\ndevice,home,type,power (W),capacity (Wh)\nSüd,H1,BATTERY,4600,13500\n",
            "utf-8-sig",
        ),
        ("device,household,kind,power_w,capacity_wh\nSüd , H1,battery,4600,13500\n,,,,\n", "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_the_same(read, text, encoding):
    fleet = read(text, encoding)
    assert (fleet.names, fleet.households) == (("Süd",), ("H1",))
    assert (fleet.devices.power_kw[0], fleet.devices.capacity_kwh[0]) == pytest.approx((4.6, 13.5))


@pytest.mark.parametrize(
    ("more", "row", "words"),
    [
        ("", "b,H1,batery,5,10", "line 2, column 'kind': 'batery' is not a kind.*mean battery"),
        ("", "b,H9,battery,5,10", "line 2, column 'household': There is no household 'H9'"),
        ("", "b,H1,battery,5,", "line 2: A device of kind battery needs `capacity_kwh`"),
        ("", "b,H1,ev,0,", "column 'power_kw': It is 0. It must be above 0"),
        ("", "b,H1,ev,7400,", "It is 7400. It must be above 0 and at most 1,000 kW"),
        ("", "b,H1,ev,7,\nB,H2,ev,7,", "line 3: Device 'B' is also in line 2"),
        (",efficiency", "b,H1,battery,5,10,1.05", "column 'efficiency': It is 1.05"),
        (",reserve_kwh", "b,H1,battery,5,10,11", "above the capacity of 10 kWh"),
        (",reserve (%)", "b,H1,battery,5,10,8", "is in percent. Give it in kWh"),
    ],
)
def test_a_fault_names_its_place_and_fix(read, more, row, words):
    with pytest.raises(InputError, match=words):
        read(f"{HEADER}{more}\n{row}\n")


def test_too_many_devices_are_refused(read, monkeypatch):
    monkeypatch.setattr("fairfeeder.forecasts.devices.MAX_DEVICES", 1)
    with pytest.raises(InputError, match="2 devices; the limit is 1"):
        read(f"{HEADER}\na,H1,ev,7,\nb,H1,ev,7,\n")


def test_the_devices_of_other_homes_are_set_aside(read):
    fleet = read(f"{HEADER}\na,H1,ev,7,\nb,H2,ev,11,\n").among(["H2"])
    assert (fleet.names, fleet.others, fleet.devices.power_kw.tolist()) == (("b",), ("a",), [11])

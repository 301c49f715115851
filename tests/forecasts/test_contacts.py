import numpy as np
import pytest

from fairfeeder.core.errors import InputError
from fairfeeder.forecasts.contacts import Contact
from fairfeeder.forecasts.households import read_contacts, read_roster

MEMBERS = """\
household;bus;from;until;Name;Adresse;E-Mail;language;import_price;standing_charge;address 2
ash;near;2024-06-01;;;"Neue Gasse 2\r\n 4020  Linz";;;0,30;;
ash;near;;2024-05-31;Jürgen Müller;Alte Gasse 1;j@example.org;de-AT;0,32;0,4;
birch;far;;;Nan;-;n/a;Nederlands;;;
cedar;far;;;;;;français;;;
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "households.csv").write_bytes(MEMBERS.encode("utf-8-sig"))
    return tmp_path / "households.csv"


def test_each_household_has_the_latest_values_that_are_given(file):
    assert read_contacts(file) == {
        "ash": Contact("Jürgen Müller", "Neue Gasse 2\n4020 Linz", "j@example.org", "de"),
        "birch": Contact("Nan", language="nl"),
        "cedar": Contact(),
    }


def test_the_roster_has_present_prices_and_nobodys_name(file):
    roster = read_roster(file)
    np.testing.assert_equal(roster.import_price, [0.30, np.nan, np.nan])
    np.testing.assert_equal(roster.export_price, [np.nan] * 3)
    assert roster.on(roster.meters[0].last_day).standing_charge[0] == 0.4
    language, ignored = roster.warnings
    assert "Write en, de or nl" in language
    assert "ignored the columns 'address 2'" in ignored
    assert "Müller" not in repr(roster) + repr(read_contacts(file))


@pytest.mark.parametrize("header", ["import_price (ct/kWh)", "standing_charge [EUR/year]"])
def test_money_in_another_unit_is_refused(file, header):
    file.write_text(f"household,bus,{header}\nash,near,32\n")
    with pytest.raises(InputError, match="in the site's currency per"):
        read_roster(file)

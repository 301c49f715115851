"""What the verification of a store came to."""

from fairfeeder.flows.site.wording import count
from fairfeeder.storage.verification import Verification


def verdict(found: Verification) -> str:
    runs = count(found.runs, "run")
    text = f"read {'the newest ' if found.passed_over else ''}{runs}: "
    text += f"damage in {count(len(found.damage), 'place')}" if found.damage else "no damage"
    if found.without_checksums:
        text += f"; {found.without_checksums:,} have no checksums, and were read through instead"
    if found.passed_over:
        text += f"; `fairfeeder verify` reads the {found.passed_over:,} older ones too"
    return text

"""What things are called in Prefect. Users' automations rely on these, so they never change."""

import re
import unicodedata

from fairfeeder.flows.site.loading import Site

TAG = "fairfeeder"
DEVIATION_EVENT = "fairfeeder.deviation"


def deployment_name(site: Site) -> str:
    """In lower case, with hyphens for all but letters and digits, as Prefect bans some signs."""
    given = site.settings.schedule.deployment or site.settings.name
    words = re.findall(r"[^\W_]+", unicodedata.normalize("NFC", given).lower())
    return "-".join(words)[:80] or "site"

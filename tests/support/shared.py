"""Access to the optional folder of measured sites and public files beside the checkout."""

import os
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"


def shared_path(relative):
    path = SHARED / relative
    if not path.exists():
        reason = f"needs ../shared/{relative}, which is not part of the project"
        # A skip in CI would let these checks lapse unnoticed.
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
    return path

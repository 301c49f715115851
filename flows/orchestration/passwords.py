"""The password of the servers that fairfeeder starts, as Prefect's `user:password`."""

import os
import secrets
from pathlib import Path

from prefect.settings import get_current_settings
from pydantic import SecretStr


def server_home() -> Path:
    """Only its owner may look inside: the database decides what code is run."""
    home = get_current_settings().home.absolute() / "fairfeeder"
    home.mkdir(parents=True, exist_ok=True)
    home.chmod(0o700)
    return home


def password_file() -> Path:
    return get_current_settings().home.absolute() / "fairfeeder" / "password"


def new_password() -> SecretStr:
    return SecretStr(f"fairfeeder:{secrets.token_urlsafe(24)}")


def chosen_password() -> SecretStr | None:
    """The operator's own, from the environment or from Prefect's profile."""
    settings = get_current_settings()
    return settings.server.api.auth_string or settings.api.auth_string or None


def password_to_require() -> SecretStr:
    """The chosen one, or else one that is generated once and kept."""
    if chosen := chosen_password():
        return chosen
    server_home()
    file = password_file()
    if (kept := _kept_password()) is None:
        kept = new_password()
        descriptor = os.open(file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        with os.fdopen(descriptor, "w", encoding="utf-8") as stream:
            stream.write(kept.get_secret_value() + "\n")
    file.chmod(0o600)
    return kept


def password_to_offer() -> SecretStr | None:
    """What a command sends to the server of a `serve`."""
    return get_current_settings().api.auth_string or chosen_password() or _kept_password()


def _kept_password() -> SecretStr | None:
    try:
        return SecretStr(password_file().read_text("utf-8").strip()) or None
    except FileNotFoundError:
        return None

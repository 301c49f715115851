"""Who may ask the web service for what: one file for each token, in `tokens/`.

    token  --SHA-256-->  cookie  --SHA-256-->  the file's name

So the store gives away neither, and a browser's cookie does not give away the token. A token has
256 random bits, which a slow hash would make no harder to guess. The file is read on each request,
so removing it revokes the token at once.
"""

import hashlib
import secrets
from datetime import date, datetime
from pathlib import Path

from pydantic import AwareDatetime, BaseModel, ConfigDict

from fairfeeder.readers.tables.names import fold
from fairfeeder.storage.disk import entries, flush, readable, writable, write_whole
from fairfeeder.storage.store import Store

_FOLDER = "tokens"
_PREFIX = "ff_"
"""Keeps a token from starting with a dash, and lets scanners of secrets find one."""


class Grant(BaseModel):
    model_config = ConfigDict(frozen=True)

    household: str | None
    """None for the operator."""
    issued_at: AwareDatetime
    first_day: date | None = None
    """A day of its membership, if that had not yet begun or was over."""

    def is_for(self, household: str | None) -> bool:
        if household is None or self.household is None:
            return household == self.household
        return fold(household) == fold(self.household)


def cookie_of(token: str) -> str:
    return _digest(f"cookie {token}")


def issue_token(
    store: Store, household: str | None, now: datetime, first_day: date | None = None
) -> str:
    token = _PREFIX + secrets.token_urlsafe(32)
    file = _file(store, cookie_of(token))
    grant = Grant(household=household, issued_at=now, first_day=first_day)
    with writable(store.path):
        file.parent.mkdir(parents=True, exist_ok=True)
        write_whole(file, grant.model_dump_json().encode())
        for path in (file, file.parent, store.path):
            flush(path)
    return token


def revoke_tokens(store: Store, household: str | None) -> int:
    """All of a household's, or with None the operator's. Gives their number."""
    files = entries(store.path / _FOLDER, r"[0-9a-f]{64}\.json")
    revoked = [file for file in files if (grant := _read(file)) and grant.is_for(household)]
    with writable(store.path):
        for file in revoked:
            file.unlink(missing_ok=True)
        if revoked:
            flush(store.path / _FOLDER)
    return len(revoked)


def find_grant(store: Store, cookie: str) -> Grant | None:
    return _read(_file(store, cookie))


def _file(store: Store, cookie: str) -> Path:
    return store.path / _FOLDER / f"{_digest(cookie)}.json"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _read(file: Path) -> Grant | None:
    with readable(file.parent):
        try:
            return Grant.model_validate_json(file.read_bytes())
        except FileNotFoundError, ValueError:
            # A damaged file grants nothing, and must not keep others from being revoked.
            return None

"""CURVE keys. The side that binds is the server, and admits only the keys that it lists."""

import contextlib
import os
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import zmq
from pydantic import BaseModel, ConfigDict, Field
from zmq.utils import z85

from hw_drivers.files.text import read_text

_KEY_LINE = re.compile(r"""^\s*(public|secret)-key\s*=\s*["']([!-~]{40})["']\s*$""", re.MULTILINE)


class CurveSettings(BaseModel):
    """Key files, as `bscontrol keys` writes them."""

    model_config = ConfigDict(extra="forbid")

    key: Path = Field(description="This end's NAME.key_secret.")
    peer: Path | None = Field(
        None, description="The other end's NAME.key: the board's, or on a bridge the controller's."
    )
    allow: list[Path] = Field(
        [], description="Further .key files, or folders of them, that may connect besides `peer`."
    )
    feed_peer: Path | None = Field(
        None, description="The .key of whoever binds the feed, if that is not `peer`."
    )


@dataclass(frozen=True, slots=True)
class Keys:
    """Each key is in Z85 text."""

    public: bytes
    secret: bytes
    peer: bytes | None
    feed_peer: bytes | None
    allowed: frozenset[bytes]

    @classmethod
    def load(cls, settings: CurveSettings) -> Self:
        secret = _read_key(settings.key, "secret")
        peer = _read_key(settings.peer, "public") if settings.peer else None
        feed_peer = _read_key(settings.feed_peer, "public") if settings.feed_peer else peer
        files = [
            file
            for path in settings.allow
            for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])
        ]
        allowed = {_read_key(file, "public") for file in files} | ({peer} if peer else set())
        if not allowed:
            raise ValueError("CURVE would admit nobody: give the other end's .key file as `peer`")
        return cls(zmq.curve_public(secret), secret, peer, feed_peer, frozenset(allowed))


def write_keys(folder: Path, name: str) -> tuple[Path, Path]:
    """Write NAME.key and NAME.key_secret, in the format of `zmq.auth.load_certificate`."""
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise ValueError(f"a key's name is letters, digits, dots and dashes, not {name!r}")
    public_file, secret_file = folder / f"{name}.key", folder / f"{name}.key_secret"
    for file in (public_file, secret_file):
        if file.exists():
            raise FileExistsError(f"{file} exists already; delete it to make a new key")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    shared = f'curve\n    public-key = "{public}"\n'
    folder.mkdir(parents=True, exist_ok=True)
    with open(secret_file, "x", opener=lambda path, flags: os.open(path, flags, 0o600)) as stream:
        stream.write(f'{shared}    secret-key = "{secret}"\n')
    public_file.write_text(shared)
    return public_file, secret_file


def _read_key(path: Path, kind: str) -> bytes:
    key: bytes = dict(_KEY_LINE.findall(read_text(path))).get(kind, "").encode()
    with contextlib.suppress(KeyError, struct.error):  # not Z85
        if z85.decode(key):
            return key
    suffix = ".key_secret" if kind == "secret" else ".key"
    raise ValueError(f"{path} holds no {kind} key: give a {suffix} file from `bscontrol keys`")

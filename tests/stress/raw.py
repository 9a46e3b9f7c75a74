"""HTTP by hand, for what a well-made client will not do."""

import json
import socket
from http.client import HTTPResponse
from urllib.parse import urlsplit

from tests.processes import PATIENCE_S


def connect(running, first_bytes=b"", window=4096):
    """With a small window, the service soon notices if we do not read."""
    peer = socket.socket()
    peer.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
    peer.settimeout(PATIENCE_S)
    peer.connect(("127.0.0.1", urlsplit(running.url).port))
    peer.sendall(first_bytes)
    return peer


def request(method, path, body=None, *headers):
    content = b"" if body is None else json.dumps(body).encode()
    lines = [f"{method} {path} HTTP/1.1", "Host: localhost", *headers]
    if content:
        lines += ["Content-Type: application/json", f"Content-Length: {len(content)}"]
    return "\r\n".join([*lines, "", ""]).encode() + content


def answer(peer):
    with HTTPResponse(peer) as response:
        response.begin()
        return response.status, json.loads(response.read() or b"null")


def until_closed(peer):
    with peer.makefile("rb") as stream:
        return stream.read()

"""The least that a controller could do: a bare FastAPI and pyzmq relay that computes nothing.

It is handed the messages of rounds that the service has run, and exchanges them again with a board.
They are encoded beforehand, as are its answers.
"""

import itertools
import json
from collections import deque
from typing import Any

import typer
import uvicorn
import zmq
import zmq.asyncio
from fastapi import FastAPI, Response


def _compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def create_app(command: str, feed: str) -> FastAPI:
    context = zmq.asyncio.Context.instance()
    board, reports = context.socket(zmq.DEALER), context.socket(zmq.PULL)
    board.connect(command)
    reports.bind(feed)
    app = FastAPI()
    ids = itertools.count(1)
    script: deque[tuple[list[tuple[bytes, bytes, int]], bytes, bytes]] = deque()
    stored: set[bytes] = set()

    async def ask(fields: bytes) -> None:
        await board.send_multipart([b"", b'{"v":1,"id":%d,%s}' % (next(ids), fields)])
        reply = json.loads((await board.recv_multipart())[-1])
        if not reply["ok"]:
            raise RuntimeError(reply["error"])

    @app.post("/call")
    async def call(body: dict[str, Any] | None = None) -> Response:
        sweeps, apply, answer = script.popleft()
        for table, beams, users in sweeps:
            known = table in stored
            await ask(b'"op":"sweep","sweep":%d%s%s' % (next(ids), table, b"" if known else beams))
            for _ in range(users):
                json.loads(await reports.recv())
            if table:
                stored.add(table)
        await ask(apply)
        return Response(answer, media_type="application/json")

    @app.put("/script")
    async def load(calls: list[dict[str, Any]]) -> None:
        for entry in calls:
            sweeps = [
                (
                    b',"table":%s' % _compact(sweep["table"]) if sweep["table"] else b"",
                    b',"beams":%s' % _compact(sweep["beams"]),
                    sweep["users"],
                )
                for sweep in entry["sweeps"]
            ]
            apply = b'"op":"apply","codes":%s' % _compact(entry["codes"])
            script.append((sweeps, apply, entry["answer"].encode()))

    @app.get("/healthz")
    async def health() -> None:
        pass

    @app.get("/readyz")
    async def ready() -> None:
        stored.clear()  # the board may be a new one
        await ask(b'"op":"hello"')

    return app


def main(command: str, feed: str, port: int = 0) -> None:
    uvicorn.run(create_app(command, feed), port=port, access_log=False, timeout_keep_alive=600)


if __name__ == "__main__":
    typer.run(main)

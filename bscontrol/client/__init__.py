"""Typed clients of the REST service. `AsyncClient` has the calls of `Client`, to be awaited.

with Client("http://127.0.0.1:8000") as client:
    trained = client.cell("default").train(users=["ue-1", "ue-2"])
"""

from bscontrol.client._awaiting import AsyncCell, AsyncClient
from bscontrol.client._blocking import Cell, Client
from bscontrol.client._wire import DEFAULT_URL, AnswerT, ClientError, ServiceError

__all__ = [
    "DEFAULT_URL",
    "AnswerT",
    "AsyncCell",
    "AsyncClient",
    "Cell",
    "Client",
    "ClientError",
    "ServiceError",
]

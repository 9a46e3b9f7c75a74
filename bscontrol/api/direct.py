"""A route that spares a valid request FastAPI's solving of parameters, which takes 0.2 ms."""

from collections.abc import Callable, Coroutine
from typing import Any, get_type_hints

from fastapi import Request, Response
from fastapi.routing import APIRoute
from pydantic import TypeAdapter
from pydantic_core import from_json

_JSON = "application/json"


class DirectRoute(APIRoute):
    """For a function of the `request`, its path's parameters, and perhaps an optional `body`.

    Whatever is not plainly valid is left to FastAPI, so that every route refuses alike.
    """

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()
        hints = get_type_hints(self.endpoint, include_extras=True)
        del hints["request"]
        types = {name: TypeAdapter(hint) for name, hint in hints.items()}
        encode = types.pop("return").serializer.to_json
        checks = {name: adapter.validator.validate_python for name, adapter in types.items()}

        async def arguments(request: Request) -> dict[str, Any]:
            given = dict(request.path_params)
            if "body" in checks and (body := await request.body()):
                if request.headers.get("content-type", "").partition(";")[0] != _JSON:
                    raise ValueError
                given["body"] = from_json(body)
            return {name: checks[name](value) for name, value in given.items()}

        async def answer(request: Request) -> Response:
            try:
                valid = await arguments(request)
            except ValueError:
                return await handle(request)
            return Response(encode(await self.endpoint(request, **valid)), media_type=_JSON)

        return answer

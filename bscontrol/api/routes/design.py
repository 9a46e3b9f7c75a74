import asyncio

from fastapi import APIRouter, Request, Response

from bscontrol.api.parameters import site_of
from bscontrol.control.design import design
from bscontrol.control.errors import QueueFullError
from bscontrol.models import Design, DesignRequest

router = APIRouter(tags=["design"])


class DesignQueue:
    """Designs run one at a time, which leaves the other cores to the cells."""

    LENGTH = 16

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._held = 0

    async def run(self, request: DesignRequest) -> str:
        if self._held > self.LENGTH:
            raise QueueFullError(f"{self.LENGTH} designs already wait; send fewer at once")
        self._held += 1
        try:
            async with self._turn:
                return await asyncio.to_thread(lambda: design(request).model_dump_json())
        finally:
            self._held -= 1


@router.post("/v1/design", response_model=Design)
async def design_beam(request: Request, body: DesignRequest) -> Response:
    """A beam from angles, channels or logged readings, with no hardware."""
    await site_of(request).context.kernels.wait()
    queue: DesignQueue = request.app.state.designs
    return Response(await queue.run(body), media_type="application/json")

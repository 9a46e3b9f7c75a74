"""Probes and metrics."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from fastapi import Request
from fastapi.responses import PlainTextResponse
from prometheus_client import Metric, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4

from bscontrol.api.parameters import site_of
from bscontrol.api.routes import new_router
from bscontrol.control.errors import NotNowError
from bscontrol.models import Health
from hw_drivers.background import faults

router = new_router("health")

_thread = ThreadPoolExecutor(1, "metrics")


@dataclass
class _Snapshot:
    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


@router.get("/healthz")
async def health(request: Request) -> Health:
    """The process is alive, and its event loop turns."""
    storage = site_of(request).context.store.problem
    return Health(storage_problem=storage, background_faults=faults.recent())


@router.get("/readyz")
async def readiness(request: Request) -> Health:
    """Kernels are compiled, and every board is linked and holds its beam. Otherwise 503."""
    if problems := site_of(request).problems:
        raise NotNowError("; ".join(problems))
    return await health(request)


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> PlainTextResponse:
    """For Prometheus."""
    # Gauges must be read on the loop. Writing them out is most of the work, for many cells.
    snapshot = _Snapshot([])
    for family in site_of(request).context.metrics.registry.collect():
        snapshot.families.append(family)
        await asyncio.sleep(0)
    text = await asyncio.get_running_loop().run_in_executor(_thread, generate_latest, snapshot)
    return PlainTextResponse(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

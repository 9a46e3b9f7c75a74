"""The routes, one module for each kind of resource."""

from fastapi import APIRouter
from fastapi.routing import APIRoute

from bscontrol.models import Problem


def new_router(tag: str, prefix: str = "", kind: type[APIRoute] = APIRoute) -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        route_class=kind,
        responses={"4XX": {"model": Problem}},
        generate_unique_id_function=lambda route: route.name,
    )

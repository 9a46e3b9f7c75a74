"""The routes, one module for each kind of resource."""

from fastapi import APIRouter

from bscontrol.models import Problem


def new_router(tag: str, prefix: str = "") -> APIRouter:
    return APIRouter(
        prefix=prefix,
        tags=[tag],
        responses={"4XX": {"model": Problem}},
        generate_unique_id_function=lambda route: route.name,
    )

"""Calibration and diagnosis."""

from fastapi import Request

from bscontrol.api.parameters import NamedCell
from bscontrol.api.retries import RepeatableRoute, while_wanted
from bscontrol.api.routes import new_router
from bscontrol.models import Calibration, CalibrationRequest, Diagnosis, DiagnosisRequest

router = new_router("board", "/v1/cells/{cell}")
repeatable = new_router("board", "/v1/cells/{cell}", RepeatableRoute)


@repeatable.post("/calibration")
async def calibrate(request: Request, cell: NamedCell, body: CalibrationRequest) -> Calibration:
    """Measure each element's phase and gain error, store them, and use them in every method."""
    return await while_wanted(request, cell.calibrate(body))


@router.get("/calibration")
async def get_calibration(cell: NamedCell) -> Calibration:
    return cell.calibration()


@router.delete("/calibration", status_code=204)
async def clear_calibration(cell: NamedCell) -> None:
    await cell.set_calibration(None)


@repeatable.post("/diagnosis")
async def diagnose(
    request: Request, cell: NamedCell, body: DiagnosisRequest | None = None
) -> Diagnosis:
    """Check the link and the feed. With a user at a known angle, check the wiring too."""
    return await while_wanted(request, cell.diagnose(body or DiagnosisRequest()))


router.routes += repeatable.routes

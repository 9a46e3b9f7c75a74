"""Calibration and diagnosis."""

from bscontrol.api.parameters import NamedCell
from bscontrol.api.routes import new_router
from bscontrol.models import Calibration, CalibrationRequest, Diagnosis, DiagnosisRequest

router = new_router("board", "/v1/cells/{cell}")


@router.post("/calibration")
async def calibrate(cell: NamedCell, body: CalibrationRequest) -> Calibration:
    """Measure each element's phase and gain error, store them, and use them in every method."""
    return await cell.calibrate(body)


@router.get("/calibration")
async def get_calibration(cell: NamedCell) -> Calibration:
    return cell.calibration()


@router.delete("/calibration", status_code=204)
async def clear_calibration(cell: NamedCell) -> None:
    await cell.set_calibration(None)


@router.post("/diagnosis")
async def diagnose(cell: NamedCell, body: DiagnosisRequest | None = None) -> Diagnosis:
    """Check the link and the feed. With a user at a known angle, check the wiring too."""
    return await cell.diagnose(body or DiagnosisRequest())

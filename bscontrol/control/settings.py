"""A cell's settings, whatever its driver."""

from pydantic import BaseModel, ConfigDict, Field

from bscontrol.models import Dbm, GainSamples, MaxIterations, PhaseFactorBits, Spacing
from hw_drivers import limits


class CellSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    noise_dbm: Dbm = Field(-90.0, description="The receivers' noise floor.")
    floor_dbm: Dbm | None = Field(None, description="A reading at or below this is an upper limit.")
    spacing: Spacing = Field(0.5, description="Between elements, in wavelengths.")
    rows: int = Field(1, ge=1, le=limits.MAX_ELEMENTS, description="Rows of a planar array.")
    report_timeout_ms: float = Field(
        200, gt=0, le=60_000, description="How long to wait for reports after a sweep."
    )
    track_interval_ms: float = Field(
        100, ge=1, le=3_600_000, description="Time between tracking updates."
    )
    track_share: float = Field(
        0.25, ge=0.001, le=1, description="The most of the array's time that tracking may take."
    )
    queue_length: int = Field(32, ge=0, le=4096, description="Calls that may wait for the array.")
    queue_timeout_ms: float = Field(
        10_000, gt=0, le=600_000, description="How long a call may wait for the array."
    )
    fence: bool = Field(False, description="The board obeys only the controller that started last.")
    phase_factor_bits: PhaseFactorBits = Field(4, description="The paper's M.")
    max_iterations: MaxIterations = Field(30, description="The paper's I_max.")
    gain_samples: GainSamples = Field(4000, description="The paper's Q.")

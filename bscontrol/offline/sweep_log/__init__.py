"""Sweep logs: files of beams, and of what each user received on them.

What is certain is told from the files. Anything else is refused, naming the flag that settles it.
"""

from bscontrol.offline.sweep_log.files import read_log
from bscontrol.offline.sweep_log.layout import BeamUnit, Layout, RssiUnit
from bscontrol.offline.sweep_log.log import Averaged, SweepLog, average

__all__ = ["Averaged", "BeamUnit", "Layout", "RssiUnit", "SweepLog", "average", "read_log"]

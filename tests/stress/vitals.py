"""What a running service holds, as the kernel and its own metrics tell it."""

import os
import re
import resource
import sys
import time
from pathlib import Path

import pytest

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def _status(running, name):
    text = Path(f"/proc/{running.popen.pid}/status").read_text()
    return int(re.search(rf"^{name}:\s*(\d+)", text, re.MULTILINE)[1])


def megabytes(running):
    return _status(running, "VmRSS") / 1024


def peak_megabytes(running):
    return _status(running, "VmHWM") / 1024


def forget_peak(running):
    Path(f"/proc/{running.popen.pid}/clear_refs").write_text("5")


def cap_memory(running, more_megabytes):
    """An allocation fails once the process has that much more than now."""
    most = (_status(running, "VmData") + 1024 * more_megabytes) * 1024
    resource.prlimit(running.popen.pid, resource.RLIMIT_DATA, (most, most))


def threads(running):
    return _status(running, "Threads")


def descriptors(running):
    return len(list(Path(f"/proc/{running.popen.pid}/fd").iterdir()))


def sockets(running):
    targets = map(os.path.realpath, Path(f"/proc/{running.popen.pid}/fd").iterdir())
    return {target for target in targets if "socket:" in target}


def metric(running, name):
    """The sum over all labels."""
    lines = re.findall(rf"^bscontrol_{name}\b.* (\S+)$", running.http.get("/metrics").text, re.M)
    return sum(map(float, lines))


def errors_logged(running):
    return [line for line in running.lines if '"level": "error"' in line or line[0] != "{"]


def is_idle(running):
    """Whether no thread ran in a while. What a large round leaves to learn is done after it."""

    def ticks():
        fields = Path(f"/proc/{running.popen.pid}/stat").read_text().rpartition(")")[2].split()
        return int(fields[11]) + int(fields[12])

    before = ticks()
    time.sleep(0.05)
    return ticks() - before <= 1

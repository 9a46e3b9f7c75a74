"""A board on real sockets that misbehaves at random, in every way that the service allows for.

It keeps a fence, and may have slots. `offences` lists what no controller should have asked of it.
"""

import random
import threading
import time
from collections import Counter

from hw_drivers.fence import FENCED, Fence
from tests.faulty_board import FaultyBoard

TIMEOUT_MS = 250
# The chance of each, for one command or one report.
COMMAND_FAULTS = {"refuses": 2e-3, "reboots": 1e-3, "stalls": 2e-4, "hangs up": 2e-4}
REPORT_FAULTS = {"lost": 2e-3, "late": 2e-3, "repeated": 1e-2, "garbled": 2e-3, "stranger": 1e-2}


def _slots_named(request):
    return [request["slot"]] if "slot" in request else request.get("slots", [])


class UnrulyBoard(FaultyBoard):
    def __init__(self):
        super().__init__()
        self.calm = True
        self.faults = Counter()
        self.offences = []
        self.slots_wanted = self.slots = 0  # it restarts to change them
        self._stored, self._on_air, self._greeted = {}, None, False
        self._fence = Fence()
        self._random = random.Random(1)
        self._held_back = []
        self._ended, self._refusal = False, None
        self._thread = threading.Thread(target=self._serve_again_and_again)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ended = True
        while self._thread.is_alive():
            self.stopping.set()
            self._thread.join(0.1)

    @property
    def holding(self):
        return self._sent[-1].tolist()

    def _serve_again_and_again(self):
        while not self._ended:
            self.serve()
            self.stopping.clear()
            self._reboot()

    def _reboot(self):
        self.boot = f"boot {self._random.random()}"
        self._sent = [0 * beam for beam in self._sent]
        self.slots, self._stored, self._on_air, self._greeted = self.slots_wanted, {}, None, False

    def _draw(self, chances):
        """A fault that has not come up yet is far likelier, so that a short run has them all."""
        for fault, chance in chances.items():
            if not self.calm and self._random.random() < (chance if self.faults[fault] else 0.02):
                self.faults[fault] += 1
                return fault
        return None

    def _obey(self, request):
        fault = self._draw(COMMAND_FAULTS)
        if fault == "reboots" or self.slots != self.slots_wanted:
            self._reboot()
        elif fault == "stalls":
            time.sleep(1.5 * TIMEOUT_MS / 1000)
        elif fault == "hangs up":
            self.stopping.set()
        self._refusal = "not now" if fault == "refuses" else self._objection(request)
        if self._refusal:
            return []
        if request["op"] == "store":
            self._stored.update(enumerate(request["beams"], request["first"]))
            return []
        if slots := _slots_named(request):
            request = request | {"beams": [self._stored[slot] for slot in slots]}
            self._on_air = slots[-1]
        return [sent for report in super()._obey(request) for sent in self._tamper(report)]

    def _objection(self, request):
        if request["op"] == "hello":
            self._greeted = True
            return None
        if not self._fence.admits(request.get("epoch")):
            return FENCED
        first, named = request.get("first"), _slots_named(request)
        if "epoch" not in request:
            offence = "it has no epoch"
        elif bool(self.slots) != (first is not None or bool(named)):
            offence = "it is for another kind of board"
        elif first is not None and self._on_air in range(first, first + len(request["beams"])):
            offence = "the slot is on air"
        elif not self._stored.keys() >= set(named):
            offence = "the slot is void"
        else:
            return None
        if self._greeted:  # or the controller cannot know of the restart yet
            self.offences.append(f"{request['op']}: {offence}")
        return offence

    def _reply(self, request):
        refusal = {"ok": False, "error": self._refusal} if self._refusal else {}
        return super()._reply(request) | {"slots": self.slots or None} | refusal

    def _tamper(self, report):
        fault, reports, self._held_back = self._draw(REPORT_FAULTS), self._held_back, []
        if fault == "late":
            self._held_back = [report]
        elif fault == "repeated":
            reports += [report, report]
        elif fault == "garbled":
            reports.append(report | {"rssi_dbm": "strong"})
        elif fault == "stranger":
            reports += [report | {"user": f"passer-by {self.faults[fault]}"}, report]
        elif fault is None:
            reports.append(report)
        return reports

"""A board on real sockets, with the faults that testbeds have."""

import threading
from contextlib import contextmanager

import numpy as np
import zmq

from hw_drivers.array import Array
from hw_drivers.sim.receiver import Receiver
from tests.processes import free_endpoint

ARRAY = Array(16, 5)
ANGLES_DEG = {"ue-1": 25.0, "ue-2": -40.0}


class FaultyBoard:
    """Healthy until a test replaces one of its attributes."""

    def __init__(self):
        self.command, self.feed = free_endpoint(), free_endpoint()
        self.boot = "first"
        self.response = np.ones(ARRAY.elements, complex)
        self.write = lambda codes: codes  # what reaches the phase shifters
        self.lag = 0  # beams
        self.read = lambda user, dbm: dbm  # what a reporter sends
        self.values = lambda dbm: {"rssi_dbm": dbm.tolist()}  # and in which fields
        self.pause = lambda: None  # between two users' reports
        self._sent = [np.zeros(ARRAY.elements, np.int16)] * 8
        self._rng = np.random.default_rng(0)
        self.stopping = threading.Event()

    def restart_with_new_offsets(self):
        self.response = np.exp(2j * np.pi * self._rng.random(ARRAY.elements))
        self.boot += " and again"

    def signals(self, beams):
        channels = 16 * ARRAY.steering(ARRAY.direction(list(ANGLES_DEG.values())))
        return channels.conj() @ (self.response * ARRAY.weights(np.array(beams))).T

    def true_snr_db(self):
        """Of the weakest user, on the latched beam."""
        return 20 * np.log10(np.abs(self.signals(self._sent[-1])).min())

    def serve(self):
        with (
            zmq.Context() as context,
            context.socket(zmq.REP) as commands,
            context.socket(zmq.PUSH) as feed,
        ):
            commands.linger = feed.linger = 0
            feed.reconnect_ivl = 5
            commands.bind(self.command)
            feed.connect(self.feed)
            while not self.stopping.is_set():
                if commands.poll(20):
                    request = commands.recv_json()
                    reports = self._obey(request)
                    commands.send_json(self._reply(request))
                    for report in reports:
                        feed.send_json(report)
                        self.pause()

    def _reply(self, request):
        about = {"elements": ARRAY.elements, "bits": ARRAY.bits, "max_beams": 128}
        return {"id": request["id"], "ok": True, "boot": self.boot} | about

    def _obey(self, request):
        beams = request.get("beams") or ([request["codes"]] if "codes" in request else [])
        self._sent = self._sent[-8:] + [self.write(np.array(beam, np.int16)) for beam in beams]
        if request["op"] != "sweep":
            return []
        measured = self._sent[8 - self.lag :][: len(beams)]
        rows = Receiver().measure(self.signals(measured), self._rng).rssi_dbm
        return [
            {"sweep": request["sweep"], "user": user, **self.values(self.read(user, row))}
            for user, row in zip(ANGLES_DEG, rows, strict=True)
        ]


@contextmanager
def faulty_board():
    board = FaultyBoard()
    thread = threading.Thread(target=board.serve)
    thread.start()
    try:
        yield board
    finally:
        board.stopping.set()
        thread.join()

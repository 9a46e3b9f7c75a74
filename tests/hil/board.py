"""What a board holds by its own account, asked behind the back of the controller."""

import time

import zmq

ANSWER_MS = 250


class Board:
    def __init__(self, endpoint):
        self.endpoint = endpoint
        self._context = zmq.Context()

    def hello(self, patience_ms=ANSWER_MS):
        """The reply, or None. Each question has a new connection, which no outage has touched."""
        with self._context.socket(zmq.REQ) as asking:
            asking.linger, asking.reconnect_ivl = 0, 10
            asking.connect(self.endpoint)
            asking.send_json({"v": 1, "id": 1, "op": "hello"})
            return asking.recv_json() if asking.poll(patience_ms) else None

    def holding(self):
        """The latched codes. None on a probe, and after a restart."""
        reply = self.hello(10_000)
        assert reply, f"the board at {self.endpoint} does not answer"
        return reply["holding"]

    def watch(self, seconds):
        """Every beam that it holds during that time."""
        end, seen = time.monotonic() + seconds, []
        while time.monotonic() < end:
            if (codes := self.holding()) not in seen:
                seen.append(codes)
            time.sleep(0.01)
        return seen

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._context.term()

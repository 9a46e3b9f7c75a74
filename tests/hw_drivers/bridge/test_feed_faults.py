"""What the service makes of a feed that loses, delays or miscounts its reports."""

import json

import numpy as np
import pytest
import zmq

from hw_drivers.array import Array
from tests.hw_drivers.peers import PlainBoard, on, plain_socket
from tests.processes import eventually, free_endpoint, service, zmq_cell

ARRAY = Array(16, 6)
ANGLES = {"ue-1": 25.0, "ue-2": -40.0}


class Bench:
    """Users publish a report for each beam. `meddle` stands between them and the feed."""

    def __init__(self, publisher):
        self.publisher = publisher
        self.meddle = list
        self.http = None

    def on_sweep(self, request, _):
        channels = ARRAY.steering(ARRAY.direction(list(ANGLES.values())))
        power = abs(channels.conj() @ ARRAY.weights(np.array(request["beams"])).T) ** 2
        reports = [
            {"sweep": request["sweep"], "user": user, "beams": [beam], "rssi_dbm": [dbm]}
            for user, row in zip(ANGLES, -90 + 10 * np.log10(100 * power + 1), strict=True)
            for beam, dbm in enumerate(row)
        ]
        for report in self.meddle(reports):
            self.publisher.send(json.dumps(report).encode())

    def train(self, meddle):
        self.meddle = meddle
        return self.http.post("/v1/cells/lab/rounds", json={"users": list(ANGLES)})

    def dropped(self, cause):
        return self.http.get("/v1/cells/lab").json()["dropped_reports"].get(cause, 0)

    def missing(self):
        lines = self.http.get("/metrics").text.splitlines()
        return sum(float(line.split()[-1]) for line in lines if "reports_missing_total{" in line)


@pytest.fixture(scope="module")
def testbed(tmp_path_factory):
    feed = free_endpoint()
    with plain_socket(zmq.XPUB) as publisher:
        publisher.bind(feed)
        testbed = Bench(publisher)
        with PlainBoard(on("sweep", testbed.on_sweep), elements=16, max_beams=128) as board:
            timeouts = {"report_timeout_ms": 400, "command_timeout_ms": 10_000}
            config = zmq_cell(board.endpoint, f">{feed}", feed_socket="sub", **timeouts)
            with service(tmp_path_factory.mktemp("feed"), config) as running:
                assert publisher.recv() == b"\x01"  # the subscription
                testbed.http = running.http
                yield testbed


def assert_both_found(response):
    result = response.json()
    assert result["status"] == "ok"
    angles = [user["angle_deg"] for user in result["users"]]
    assert angles == pytest.approx(list(ANGLES.values()), abs=1)


def test_gaps_in_a_pub_feed_are_counted_and_the_round_goes_on(testbed):
    lost, before = [], testbed.missing()

    def lose_the_start_and_a_burst(reports):
        if lost:
            return reports
        lost.extend(reports[:2] + reports[-5:-2])
        return [report for report in reports if report not in lost]

    assert_both_found(testbed.train(lose_the_start_and_a_burst))
    assert testbed.missing() - before == 2  # one incomplete report from each user


def test_an_old_backlog_is_dropped_as_stale(testbed):
    backlog, before = [], testbed.dropped("stale")
    testbed.train(lambda reports: backlog.extend(reports) or reports)
    held, sent = [report | {"rssi_dbm": [-20.0]} for report in backlog], len(backlog)

    def release_the_backlog(reports):
        return reports[:1] + [held.pop() for _ in range(len(held))] + reports[1:]

    assert_both_found(testbed.train(release_the_backlog))
    assert testbed.dropped("stale") - before == sent


def test_raw_units_fail_the_round_with_a_message_that_names_them(testbed):
    assert_both_found(testbed.train(list))
    serving = testbed.http.get("/v1/cells/lab/beam").json()
    response = testbed.train(lambda reports: [each | {"rssi_dbm": [180_000]} for each in reports])
    assert response.is_error
    assert "the unit must be dBm" in response.text
    assert eventually(lambda: testbed.dropped("units")) >= 2 * ARRAY.elements
    assert testbed.http.get("/v1/cells/lab/beam").json() == serving

import json
from contextlib import ExitStack

import pytest

from bscontrol.control.errors import QueueFullError
from bscontrol.control.events import (
    MAX_BACKLOG,
    MAX_BACKLOG_BYTES,
    MAX_KEPT,
    MAX_KEPT_BYTES,
    MAX_READERS,
    Events,
)


async def test_a_slow_reader_is_cut_off_and_the_others_miss_nothing():
    events = Events()
    with events.subscribe() as slow, events.subscribe() as quick:
        for number in range(2 * MAX_BACKLOG):
            events.publish("lab", "snr", {"number": number})
            (event,) = await quick.take()
            assert json.loads(event.json)["data"] == {"number": number}
        assert len(await slow.take()) == MAX_BACKLOG
        assert await slow.take() == []


async def test_a_reader_of_one_cell_hears_no_other():
    events = Events()
    with events.subscribe("lab") as reader:
        events.publish("roof", "link_down", {})
        events.publish("lab", "link_up", {})
        assert [event.type for event in await reader.take()] == ["link_up"]


def test_readers_are_bounded():
    events = Events()
    with ExitStack() as open_streams:
        for _ in range(MAX_READERS):
            open_streams.enter_context(events.subscribe())
        with pytest.raises(QueueFullError):
            open_streams.enter_context(events.subscribe())
    assert not events.readers


async def test_a_backlog_is_bounded_in_bytes_too():
    events = Events()
    with events.subscribe() as slow:
        for _ in range(20):
            events.publish("lab", "snr", {"users": "x" * (MAX_BACKLOG_BYTES // 10)})
        assert len(await slow.take()) == 10
        assert await slow.take() == []


async def test_a_reader_who_was_cut_off_resumes_without_a_gap():
    events = Events(100)
    with events.subscribe() as slow:
        for _ in range(3 * MAX_BACKLOG):
            events.publish("lab", "snr", {})
        got = await slow.take()
    with events.subscribe(after=str(got[-1].id)) as back:
        events.publish("lab", "beam", {})
        got += await back.take() + await back.take()
    assert [event.id for event in got] == list(range(101, 102 + 3 * MAX_BACKLOG))


@pytest.mark.parametrize(("count", "size"), [(MAX_KEPT + 1, 0), (11, MAX_KEPT_BYTES // 10)])
async def test_only_a_reader_whose_events_are_gone_has_missed_some(count, size):
    events = Events()
    with events.subscribe():
        events.publish("roof", "link_up", {})
    for _ in range(count):
        events.publish("lab", "snr", {"users": "x" * size})
    events.publish("roof", "link_down", {})
    for cell, first in (("lab", "missed"), (None, "missed"), ("roof", "link_down")):
        with events.subscribe(cell, after="1") as reader:
            assert [event.type for event in await reader.take()] == [first]

"""Against h11, which shares no code with the parser that is used."""

import h11
import hypothesis.strategies as st
from hypothesis import given

from bscontrol.api.framing import Framer
from tests.stress import raw

OFFER = ("Connection: Upgrade", "Upgrade: h2c")
parts = st.sampled_from([b"x", b"\r\n\r\n", b"0\r\n\r\n", raw.request("GET", "/inner")])
requests = st.tuples(st.lists(parts, max_size=3), st.booleans(), st.sampled_from([(), OFFER]))


def encoded(chunks, chunked, offer):
    if not chunked:
        body = b"".join(chunks)
        return raw.request("POST", "/", None, f"Content-Length: {len(body)}", *offer) + body
    body = b"".join(b"%x;a=b\r\n%s\r\n" % (len(chunk), chunk) for chunk in chunks)
    head = raw.request("POST", "/", None, "Transfer-Encoding: chunked", *offer)
    return head + body + b"0\r\nA-Trailer: c\r\n\r\n"


def body_of(request):
    server, body = h11.Connection(h11.SERVER), b""
    server.receive_data(b"".join(request.pieces))
    assert b"upgrade" not in dict(server.next_event().headers)
    while isinstance(event := server.next_event(), h11.Data):
        body += event.data
    assert (type(event), server.trailing_data[0], request.whole) == (h11.EndOfMessage, b"", True)
    return body


@given(st.lists(requests, min_size=1, max_size=4), st.integers(1, 400))
def test_requests_come_out_as_they_went_in_however_they_are_cut(sent, size):
    framer, stream = Framer(), b"".join(encoded(*request) for request in sent)
    for start in range(0, len(stream), size):
        framer.feed(stream[start : start + size])
    assert framer.refusal is None
    assert [*map(body_of, framer.waiting)] == [b"".join(chunks) for chunks, *_ in sent]

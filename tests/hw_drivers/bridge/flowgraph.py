"""Stock GNU Radio power meters behind an imagined array. Runs under the system's Python.

It takes a JSON list of meters and prints the endpoint of each sink, then that of the board. The
board knows only `hello` and `apply`, and each beam sets the gain in front of every meter.
"""

import json
import sys

import numpy as np
import pmt
import zmq
from gnuradio import analog, blocks, gr, pdu, zeromq

ELEMENTS, BITS = 8, 6
ANY_PORT = "tcp://127.0.0.1:*"
RATE, DECIMATION = 200_000, 50


def add_meter(graph, sink="pub", tags=False, item="db", key="", angle_deg=None, entries=None):
    chain = [blocks.multiply_const_cc(0.1)]  # −20 dB until a beam is applied
    if item != "samples":
        chain += [blocks.complex_to_mag_squared(), blocks.integrate_ff(DECIMATION)]
    if item in ("db", "complex", "short", "int"):
        chain += [blocks.nlog10_ff(10, 1, -10 * np.log10(DECIMATION))]
    other = {
        "complex": blocks.float_to_complex,
        "short": blocks.float_to_short,
        "int": blocks.float_to_int,
    }
    if item in other:
        chain += [other[item]()]
    size = chain[-1].output_signature().sizeof_stream_item(0)
    if entries:
        chain += [blocks.null_sink(size)]
        output = zeromq.pub_msg_sink(ANY_PORT)
        graph.msg_connect(blocks.message_strobe(pmt.to_pmt(entries), 5), "strobe", output, "in")
    elif sink.endswith("_msg"):
        chain += [blocks.stream_to_tagged_stream(size, 1, 4, "length")]
        chain += [pdu.tagged_stream_to_pdu(gr.types.float_t, "length")]
        output = getattr(zeromq, f"{sink}_sink")(ANY_PORT)
        graph.msg_connect(chain[-1], "pdus", output, "in")
    else:
        if tags:
            time = pmt.make_tuple(pmt.from_uint64(1), pmt.from_double(0.5))
            chain += [blocks.tags_strobe(size, time, 3, pmt.intern("rx_time"))]
            strobe, chain[-1] = chain[-1], blocks.add_ff()
            graph.connect(strobe, (chain[-1], 1))
        options = {"key": key} if key else {}
        output = getattr(zeromq, f"{sink}_sink")(size, 1, ANY_PORT, 100, tags, **options)
        chain += [output]
    # A source each, since a PUSH sink with no reader stalls all that feeds it.
    source = analog.sig_source_c(RATE, analog.GR_COS_WAVE, 12_345, 1)
    graph.connect(source, blocks.throttle(gr.sizeof_gr_complex, RATE), *chain)
    return chain[0], output.last_endpoint().rstrip("\0")


def main():
    meters, graph = json.loads(sys.argv[1]), gr.top_block()
    gains, endpoints = zip(*(add_meter(graph, **meter) for meter in meters), strict=True)
    graph.start(400)
    board = zmq.Context().socket(zmq.REP)
    board.bind(ANY_PORT)
    print("ready", *endpoints, board.last_endpoint.decode(), flush=True)
    while request := board.recv_json():
        if "codes" in request:
            beam = np.exp(2j * np.pi * np.array(request["codes"]) / 2**BITS) / np.sqrt(ELEMENTS)
            for meter, gain in zip(meters, gains, strict=True):
                if "angle_deg" in meter:
                    step = np.pi * np.sin(np.radians(meter["angle_deg"]))
                    received = np.vdot(np.exp(1j * step * np.arange(ELEMENTS)), beam)
                    gain.set_k(float(np.hypot(0.1 * abs(received), 0.001)))  # noise at −60 dB
        hello = {"elements": ELEMENTS, "bits": BITS, "max_beams": 64}
        board.send_json({"id": request["id"], "ok": True, "boot": "1", **hello})


main()

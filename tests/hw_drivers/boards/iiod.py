"""A stand-in for iiod with ADAR1000 chips, which speaks enough of its text protocol for libiio."""

import socket
import socketserver
import threading

_HEADER = """<?xml version="1.0" encoding="utf-8"?>
<!DOCTYPE context [
<!ELEMENT context (device)*> <!ATTLIST context name CDATA #REQUIRED>
<!ELEMENT device (channel | attribute)*>
<!ATTLIST device id CDATA #REQUIRED name CDATA #IMPLIED label CDATA #IMPLIED>
<!ELEMENT channel (attribute)*> <!ATTLIST channel id CDATA #REQUIRED type CDATA #REQUIRED>
<!ELEMENT attribute EMPTY> <!ATTLIST attribute name CDATA #REQUIRED>
]>"""
_PATHS = {"OUTPUT": "tx", "INPUT": "rx"}
_OF_A_CHANNEL = ["phase", "hardwaregain", "attenuation", "beam_pos_save"]
_OF_A_CHIP = ["tx_load_spi", "rx_load_spi", "beam_mem_enable", "common_mem_enable", "bias_enable"]
_OF_A_CHIP += ["static_tx_beam_pos_load", "static_rx_beam_pos_load"]
_READS = {"hardwaregain": "103", "attenuation": "1"}


def _attributes(names):
    return "".join(f'<attribute name="{name}"/>' for name in names)


def _context(labels):
    channels = "".join(
        f'<channel id="voltage{number}" type="{side}">{_attributes(_OF_A_CHANNEL)}</channel>'
        for number in range(4)
        for side in ("input", "output")
    )
    devices = "".join(
        f'<device id="iio:device{number}" name="adar1000" label="{label}">'
        f"{channels}{_attributes(_OF_A_CHIP)}</device>"
        for number, label in enumerate(labels)
    )
    return f'{_HEADER}<context name="network">{devices}</context>'


class Iiod(socketserver.ThreadingTCPServer):
    """`writes` holds (chip, path, channel from 1, degrees), or (chip, path, "latch").

    A stored beam's text stands in place of the degrees. Anything else is (chip, attribute, text).
    """

    allow_reuse_address = True

    def __init__(self, labels, port=0):
        super().__init__(("127.0.0.1", port), _Session)
        self.labels, self.writes, self.clients = labels, [], []
        self.phases = {}  # as the kernel driver remembers them, by chip, side and channel
        self.port = self.server_address[1]
        self.uri = f"ip:127.0.0.1:{self.port}"

    def reset(self, chip):
        self.phases = {place: text for place, text in self.phases.items() if place[0] != chip}

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        for client in self.clients:
            if client.fileno() >= 0:
                client.shutdown(socket.SHUT_RDWR)
        self.server_close()


class _Session(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        self.server.clients.append(self.request)
        for line in self.rfile:
            if words := line.decode().split():
                if words[0] == "EXIT":
                    return
                self.wfile.write(self._answer(*words).encode())

    def _answer(self, verb, *words):
        if verb == "VERSION":
            return "0.24.v0.24  \n"
        if verb == "TIMEOUT":
            return "0\n"
        if verb == "PRINT":
            text = _context(self.server.labels)
            return f"{len(text)}\n{text}\n"
        if verb not in ("READ", "WRITE"):
            return "-22\n"
        chip = self.server.labels[int(words[0].removeprefix("iio:device"))]
        if verb == "READ":
            usual = _READS.get(words[-1], "0.000000")
            text = self.server.phases.get((chip, *words[1:]), usual) + "\0"
            return f"{len(text)}\n{text}\n"
        _, *attribute, size = words
        value = self.rfile.read(int(size)).rstrip(b"\0")
        match attribute:
            case [side, channel, "phase"]:
                self.server.phases[chip, *attribute] = value.decode()
                self.server.writes.append((chip, _PATHS[side], int(channel[-1]) + 1, float(value)))
            case ["tx_load_spi" | "rx_load_spi" as latch]:
                self.server.writes.append((chip, latch[:2], "latch"))
            case [side, channel, "beam_pos_save"]:
                self.server.writes.append(
                    (chip, _PATHS[side], int(channel[-1]) + 1, value.decode())
                )
            case [name]:
                self.server.writes.append((chip, name, value.decode()))
            case _:
                return "-2\n"
        return f"{size}\n"

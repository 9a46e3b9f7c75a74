"""The benchmark of a start, on a stand-in for another version."""

from bscontrol.lab.speed.start import measure

OTHER_VERSION = """
import os, sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

compiled = Path(os.environ["NUMBA_CACHE_DIR"], "kernel")

class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        status = 200 if self.path == "/healthz" or compiled.exists() else 503
        if self.command == "POST":
            compiled.touch()
            with Path(__file__).with_name("rounds").open("a") as rounds:
                print(status, file=rounds)
        self.send_response(status)
        self.end_headers()
    do_POST = do_GET

HTTPServer(("127.0.0.1", int(sys.argv[-1])), Handler).serve_forever()
"""


def test_it_starts_cold_outlasts_a_refusal_and_then_starts_warm(tmp_path):
    (package := tmp_path / "bscontrol").mkdir()
    (package / "__init__.py").touch()
    (package / "__main__.py").write_text(OTHER_VERSION)
    start = measure("other", tmp_path)
    assert (package / "rounds").read_text().split() == ["503", "200", "200"]
    assert 0 < start.first_beam_s < start.ready_s

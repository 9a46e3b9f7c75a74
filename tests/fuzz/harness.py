"""Runs a check under libFuzzer. Flags such as -max_total_time=10 override the limits."""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris

LIMITS = ["-timeout=5", "-rss_limit_mb=1024", "-max_len=1024", "-max_total_time=60"]


def fuzz(check, seeds):
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory(prefix="fuzz-corpus-") as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        given = sys.argv[1:]
        if all(argument.startswith("-") for argument in given):  # else: inputs to run again
            given.append(corpus)
        atheris.Setup([sys.argv[0], *LIMITS, *given], check)
        atheris.Fuzz()

"""Run as a module, this prints how long each of the worst requests holds up everything else.

While the request is served, another process calls /healthz and trains a small cell, in turn.
Arguments pick the cases whose names hold them.
"""

import multiprocessing
import statistics
import sys
import tempfile
import time
from pathlib import Path

import httpx

from tests.stress import heavy, vitals

REPEATS = 3
ROUND = f"{heavy.SMALL}/rounds"


def neighbour(url, pipe):
    def milliseconds(*request):
        began = time.perf_counter()
        http.request(*request).raise_for_status()
        return 1000 * (time.perf_counter() - began)

    with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        while pipe.recv():
            calls = []
            while not calls or not pipe.poll(0.001):
                calls.append((milliseconds("GET", "/healthz"), milliseconds("POST", ROUND)))
            pipe.recv()
            pipe.send((max(map(max, calls)), statistics.median(took for _, took in calls)))


def measure(running, pipe, case):
    body = case.body()
    vitals.forget_peak(running)
    before, began = vitals.megabytes(running), time.perf_counter()
    pipe.send(True)
    case.send(running.http, body)
    took = 1000 * (time.perf_counter() - began)
    time.sleep(0.05)  # for what follows the answer, such as the write to storage
    pipe.send(True)
    return took, *pipe.recv(), vitals.peak_megabytes(running) - before


def main(words):
    cases = {"nothing": heavy.Case("GET", "/healthz", lambda: None, 200)}
    cases |= heavy.AT_THE_LIMITS | heavy.PAST_THE_LIMITS | heavy.NONSENSE
    ours, theirs = multiprocessing.Pipe()
    with tempfile.TemporaryDirectory() as folder, heavy.full_service(Path(folder)) as running:
        multiprocessing.Process(target=neighbour, args=(running.url, theirs), daemon=True).start()
        print(f"{'':50}   takes ms  longest wait  median round  extra MiB")
        for name, case in cases.items():
            if not words or any(word in name for word in words):
                runs = [measure(running, ours, case) for _ in range(REPEATS)]
                *times, memory = zip(*runs, strict=True)
                took, longest, usual = map(min, times)  # the run that other work disturbed least
                print(f"{name:50} {took:10.0f} {longest:13.0f} {usual:13.1f} {max(memory):10.0f}")
        ours.send(False)


if __name__ == "__main__":
    main(sys.argv[1:])

"""A small scheduler: two multicast groups take turns on one array.

Start `bscontrol serve`, then run `python examples/scheduler.py`. It reads BSCONTROL_URL and
BSCONTROL_TOKEN.
"""

import os
import sys
import time

from bscontrol.client import DEFAULT_URL, Cell, Client, ClientError, ServiceError

GROUPS = {"video": ["ue-1", "ue-2"], "telemetry": ["ue-2", "ue-3"]}
SLOTS = 8
SLOT_S = 0.02
RETRAIN_EVERY = 4  # slots


def train(cell: Cell, group: str) -> None:
    """Train the group's beam, and leave the array to whoever has it."""
    try:
        trained = cell.train(group=group, apply=False)
    except ServiceError as error:
        # The round served nobody, or the board is down or busy. The group keeps its last beam.
        print(f"{group}: not trained: {error}")
        return
    print(f"{group}: {trained.min_snr_db:.1f} dB, limited by {trained.limiting_user}")
    for user in trained.users:
        if user.status != "served":
            print(f"{group}: {user.id} is {user.status}, and needs unicast")


def schedule(cell: Cell) -> None:
    for group, users in GROUPS.items():
        cell.set_group(group, users)
    for slot in range(SLOTS):
        if slot % RETRAIN_EVERY == 0:
            for group in GROUPS:
                train(cell, group)
        group = list(GROUPS)[slot % len(GROUPS)]
        beam = cell.activate(group)  # one board command, and no training
        print(f"slot {slot}: {group}, on the beam of round {beam.round}")
        time.sleep(SLOT_S)  # the group's data is sent here


if __name__ == "__main__":
    url, token = os.environ.get("BSCONTROL_URL", DEFAULT_URL), os.environ.get("BSCONTROL_TOKEN")
    try:
        with Client(url, token=token) as client:
            schedule(client.cell())
    except ClientError as error:
        sys.exit(f"error: {error}")

"""Run by test_link.py in a network namespace of its own, whose loopback it cuts and mends."""

import asyncio
import subprocess
from pathlib import Path

import pytest

from hw_drivers.driver import DriverError
from tests.hw_drivers.peers import PlainBoard, controller, random_beams
from tests.processes import eventually

OLD, NEW = random_beams(2)


def shell(command):
    subprocess.run(command.split(), check=True)


def unsent_bytes(board):
    """What the kernel would still retransmit to the board, from closed sockets too."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    port = f":{int(board.endpoint.rpartition(':')[2]):04X}"
    return max((int(row[4][:8], 16) for row in rows if row[2].endswith(port)), default=0)


async def main():
    with PlainBoard() as board:
        async with controller(board.endpoint, command_timeout_ms=400) as (driver, listener):
            shell("tc qdisc add dev lo root blackhole")
            apply = asyncio.create_task(driver.apply(OLD))
            await asyncio.sleep(0)
            eventually(lambda: unsent_bytes(board) > 50, timeout=30)
            with pytest.raises(DriverError):
                await apply
            await listener.reason("closed the connection")
            assert unsent_bytes(board) <= 1  # a SYN, at most
            shell("tc qdisc del dev lo root")
            await listener.links(2)
            await driver.apply(NEW)
    assert [request["codes"] for request in board.commands] == [NEW.tolist()]


if __name__ == "__main__":
    assert not Path("/proc/net/tcp").read_text().splitlines()[1:], "this needs a fresh namespace"
    shell("ip link set lo up")
    asyncio.run(main())

"""libzmq aborts the process if a connection is taken away between the frames of a message."""

import asyncio

import pytest
import zmq

from hw_drivers.bridge.endpoints import Endpoint
from hw_drivers.bridge.sockets import Sockets
from tests.hw_drivers.peers import PATIENCE_S, PlainBoard, controller, plain_socket
from tests.processes import free_endpoint

LONG_MESSAGE = [b"x"] * 50_000  # takes many turns of the event loop to read


async def test_a_board_may_hang_up_while_its_reply_is_being_read():
    endpoint = free_endpoint()

    def answer_and_leave():
        with plain_socket(zmq.ROUTER) as board:
            board.linger = 1000 * PATIENCE_S
            board.bind(endpoint)
            board.send_multipart([board.recv_multipart()[0], *LONG_MESSAGE])

    async with controller(endpoint, linked=False) as (_, listener):
        await asyncio.to_thread(answer_and_leave)
        await listener.reason("closed the connection")
        with PlainBoard(endpoint=endpoint):
            assert (await listener.links(1)).elements == 4


@pytest.mark.parametrize(("ours", "theirs"), [(zmq.PULL, zmq.PUSH), (zmq.SUB, zmq.XPUB)])
async def test_a_connection_is_not_replaced_in_the_middle_of_a_message(ours, theirs):
    address, messages = free_endpoint(), asyncio.Queue()
    sockets = Sockets(None, pytest.fail)
    with plain_socket(theirs) as peer:
        peer.bind(address)
        endpoint = Endpoint.parse(address, binds=False)
        connection = sockets.open(ours, endpoint, messages.put_nowait)
        try:
            if theirs == zmq.XPUB:
                await asyncio.to_thread(peer.recv)  # the subscription
            await asyncio.to_thread(peer.send_multipart, [b"first", *LONG_MESSAGE])
            async with asyncio.timeout(PATIENCE_S):
                while connection.read() and messages.empty():  # noqa: ASYNC110
                    await asyncio.sleep(0)
                connection.redial()
                assert (await messages.get())[0] == b"first"
        finally:
            await sockets.close()

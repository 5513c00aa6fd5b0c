"""Devices, servers and the aggregator, as processes that pass only bytes."""

import multiprocessing
from pathlib import Path

import numpy as np

import dpcontrol as dpc
from dpcontrol.core.adjacency import checked_adjacency
from dpcontrol.core.channel import Source
from dpcontrol.core.noise.bits import RandomBits
from dpcontrol.core.shares import SharedChannel
from dpcontrol.core.systems import static
from dpcontrol.runtime.servers import Server, combine

DEVICES = 3
LITTLE_NOISE = dpc.Budget(1e4, 1e-5)


def build(budget=LITTLE_NOISE, servers=2):
    adjacency = checked_adjacency(1, 1, np.eye(1), (0, 3))
    return SharedChannel([Source(static(np.eye(1)), adjacency, DEVICES)], budget, None, servers)


def devices(channel):
    return lambda readings: [
        bytes([device]) + share.tobytes()
        for device, reading in enumerate(np.frombuffer(readings))
        for share in channel.split(0, [[reading]], RandomBits())
    ]


def server(channel, index, path):
    resume = path if Path(path).exists() else None
    summing = Server(channel, index, "design", RandomBits(), resume)
    summing.checkpoint(path)

    def answer(step, *messages):
        shares = [np.frombuffer(message[1:], np.uint64) for message in messages]
        ids = [message[0] for message in messages]
        return [bytes(summing.step(shares, ids=ids, step=step[0]))]

    return answer


def aggregator(channel):
    def answer(*sums):
        found = combine(channel, "design", sums)
        return [np.array([found.step, found.senders, found.values[0, 0]]).tobytes()]

    return answer


def _serve(pipe, role, arguments):
    answer = role(build(), *arguments)
    while True:
        try:
            replies = answer(*_receive(pipe))
        except ValueError as error:
            replies = [str(error).encode()]
        _send(pipe, replies)


def _send(pipe, messages):
    pipe.send_bytes(" ".join(message.hex() for message in messages).encode())


def _receive(pipe):
    return [bytes.fromhex(word) for word in pipe.recv_bytes().decode().split()]


class Party:
    """A process that builds the design for itself, and answers bytes with bytes."""

    def __init__(self, role, *arguments):
        context = multiprocessing.get_context("fork")  # Saves importing the package each time.
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, role, arguments), daemon=True)
        self._process.start()
        theirs.close()

    def ask(self, *messages):
        _send(self._pipe, messages)
        return _receive(self._pipe)

    def kill(self):
        self._process.kill()
        self._process.join()

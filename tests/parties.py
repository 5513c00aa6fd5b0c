"""Devices, servers and the aggregator, as processes that share a saved design and pass bytes."""

import multiprocessing
from pathlib import Path

import control as ct
import numpy as np

import dpcontrol as dpc

DEVICES = 3
LITTLE_NOISE = dpc.Budget(1e4, 1e-5)


def build(budget=LITTLE_NOISE, servers=2):
    total = ct.ss([], [], [], 1, dt=1)
    query = dpc.FilterQuery(total, bound=1, norm=1, clip=(0, 3), count=DEVICES)
    return dpc.design(query, budget, trusted=False, servers=servers)


def devices(mechanism):
    running = [mechanism.device() for _ in range(DEVICES)]
    return lambda readings: [
        bytes([device]) + share.tobytes()
        for device, reading in enumerate(np.frombuffer(readings))
        for share in running[device].step(reading)
    ]


def server(mechanism, index, path):
    summing = mechanism.server(index, resume=path if Path(path).exists() else None)
    summing.checkpoint(path)

    def answer(step, *messages):
        shares = [np.frombuffer(message[1:], np.uint64) for message in messages]
        ids = [message[0] for message in messages]
        return [bytes(summing.step(shares, ids=ids, step=step[0]))]

    return answer


def aggregator(mechanism):
    stream = mechanism.aggregator()
    return lambda *sums: [stream.step(sums).tobytes()]


def _serve(pipe, design, role, arguments):
    answer = role(dpc.load(design), *arguments)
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
    """A process that loads the design for itself, and answers bytes with bytes."""

    def __init__(self, design, role, *arguments):
        context = multiprocessing.get_context("fork")  # Saves importing the package each time.
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(theirs, design, role, arguments), daemon=True
        )
        self._process.start()
        theirs.close()

    def ask(self, *messages):
        _send(self._pipe, messages)
        return _receive(self._pipe)

    def kill(self):
        self._process.kill()
        self._process.join()

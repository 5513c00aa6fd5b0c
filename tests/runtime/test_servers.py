"""Servers and the aggregator's checks, in one process and as separate ones."""

import copy
import os
import pickle

import numpy as np
import pandas as pd
import parties
import pytest
import scipy.stats
from parties import DEVICES, Party, build

import dpcontrol as dpc
from dpcontrol.core.noise.bits import RandomBits
from dpcontrol.runtime import files
from dpcontrol.runtime.servers import Server, combine

CHANNEL = build()._wire
ANOTHER = build(dpc.Budget(1, 1e-5))._wire
SIGMAS = 12 * CHANNEL.gate.noise_levels[0]


def server(index, resume=None, channel=CHANNEL):
    return Server(channel, index, RandomBits(), resume)


def shares_of(readings, channel=CHANNEL, bits=None):
    """(servers, participants, entries, time), for (participants, time) readings."""
    shares = [channel.gate.split(0, row[None], bits or RandomBits()) for row in readings]
    return np.insert(np.stack(shares, axis=1), 1, channel.mark, axis=2)


ONES = shares_of(np.ones((DEVICES, 1)))[..., 0]


@pytest.mark.parametrize("carry", [bytes, lambda result: pickle.loads(pickle.dumps(result))])
def test_steps_blocks_and_dropouts(carry):
    pair, readings = [server(0), server(1)], np.arange(DEVICES * 4.0).reshape(DEVICES, 4) / 4
    shares = shares_of(readings)

    def run(*calls):
        results = [
            carry(each.step(part, ids=ids)) for each, (part, ids) in zip(pair, calls, strict=True)
        ]
        return combine(CHANNEL, results[::-1])

    found = run((shares[0, ..., 0], None), (list(shares[1, ..., 0]), None))
    assert found[1:] == (0, DEVICES, True)
    assert found.values[0] == pytest.approx(readings[:, :1].sum(axis=0), abs=SIGMAS)
    found = run((shares[0, [0, 2], :, 1:], [0, 2]), (shares[1, [2, 0], :, 1:], np.uint8([2, 0])))
    assert found[1:] == (1, 2, False)
    assert found.values[0] == pytest.approx(readings[[0, 2], 1:].sum(axis=0), abs=SIGMAS)
    found = run(([], []), (ONES[1, :0], np.array([])))
    assert found[1:] == (4, 0, True)
    assert abs(found.values) < SIGMAS


@pytest.mark.parametrize("ids", [["b", "a"], [5, -1], [2**63, 1], [2**70, 3]])
def test_ids_are_the_same_in_any_container(ids):
    forms = [ids, ids[::-1], set(ids), pd.Index(ids), pd.Series(ids), iter(ids)]
    assert len({server(0).step(ONES[0, :2], ids=form).ids for form in forms}) == 1


@pytest.mark.parametrize(
    ("shares", "options", "error", "message"),
    [
        (ONES[0], {"ids": [1, 2, 1]}, ValueError, "'1' more than once"),
        (ONES[0], {"ids": [1, "1", "x"]}, ValueError, "more than once"),
        (ONES[0], {"ids": [1, 2]}, ValueError, "ids has shape"),
        (ONES[0], {"ids": [1, 1.0, np.nan]}, TypeError, "ids must"),
        (ONES[0], {"ids": "abc"}, TypeError, "ids must"),
        (ONES[0], {"step": 1}, ValueError, r"skip\(1\)"),
        (ONES[0], {"step": -1}, ValueError, "step"),
        (ONES[0, :2], {}, ValueError, "2 of 3"),
        (ONES.reshape(6, 2), {"ids": range(6)}, ValueError, "at most 3"),
        (ONES[0].astype(float), {}, TypeError, "uint64"),
        (ONES.transpose(1, 0, 2), {}, ValueError, "row k"),
        ([ONES[0, 0], ONES[0, :, 0]], {}, ValueError, "different lengths"),
    ],
)
def test_a_refused_call_changes_nothing(shares, options, error, message):
    refusing = server(0)
    with pytest.raises(error, match=message):
        refusing.step(shares, **options)
    assert refusing.step(ONES[0], step=0).step == 0


@pytest.mark.parametrize("change", [{"max_count": 10**6}, {"clip": (0, 4)}, {"window": 2}])
def test_a_share_of_another_design_is_refused(change):
    """On another grid, the old device's reading could be amplified far beyond the noise."""

    def design(**options):
        query = dpc.SeriesQuery(1, **{"clip": (0, 3), "window": 1, "max_count": 1000} | options)
        return dpc.design(query, parties.LITTLE_NOISE, servers=2)

    old, new = design(), design(**change)
    late = design(**change).device()  # It joins late, with the same design made again.
    shares = np.array([new.device().step(1.0), old.device().step(2.0), late.step(0.5)])
    pair = [new.server(k) for k in (0, 1)]
    with pytest.raises(ValueError, match=r"another design.*row 1"):
        pair[0].step(shares[:, 0], ids=["a", "b", "c"])
    with pytest.raises(ValueError, match="every device must run this design"):
        pair[0].step(shares[:, 0, :-1], ids=["a", "b", "c"])  # As release 2 sent them.
    for each in pair:
        each.skip(5)
    sums = [each.step(shares[::2, k], ids=["a", "c"]) for k, each in enumerate(pair)]
    assert new.aggregator().step(sums) == pytest.approx([1.5], abs=0.3)


def test_the_aggregator_refuses_what_does_not_match():
    good, ahead = server(0).step(ONES[0], ids=["a", "b", "c"]), server(1)
    ahead.skip()
    other = bytes(server(1).step(ONES[1], ids=["a", "b", "c"]))
    for results, message in [
        ([good], "each of 2 servers"),
        ([good, good], "each of 2 servers"),
        ([good, ahead.step(ONES[1], ids=["a", "b", "c"])], "step 0 and server 1 step 1.*lost"),
        ([good, server(1).step(ONES[1], ids=["a", "b", "d"])], "different participants"),
        (
            [good, server(1, channel=ANOTHER).step(shares_of(np.ones((3, 1)), ANOTHER)[1])],
            "another design",
        ),
        ([good, other[:-1]], "damaged"),
        ([good, other[:115] + bytes([other[115] ^ 1]) + other[116:]], "damaged"),
        ([good, b""], "damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            combine(CHANNEL, results)
    for results in (good, [good, ONES[1]]):
        with pytest.raises(TypeError, match="step returned"):
            combine(CHANNEL, results)


def test_no_step_is_summed_twice(tmp_path, monkeypatch):
    path, first = tmp_path / "server.json", server(0)
    first.checkpoint(path)
    first.step(ONES[0])
    second = server(0, resume=path)
    with pytest.raises(ValueError, match="never summed again"):
        second.step(ONES[0], step=0)
    second.step(ONES[0], step=1)
    for stale in (lambda: first.step(ONES[0]), lambda: server(0).checkpoint(path)):
        with pytest.raises(ValueError, match="another run"):
            stale()
    for stranger in ({"index": 1}, {"index": 0, "channel": ANOTHER}):
        with pytest.raises(ValueError, match="not a checkpoint of server"):
            server(**stranger, resume=path)
    with pytest.raises(TypeError, match="twice"):
        copy.copy(second)
    with pytest.raises(ValueError, match="horizon"):
        second.skip(CHANNEL.gate.most_steps)
    monkeypatch.setattr("os.getpid", lambda: -1)
    with pytest.raises(ValueError, match="fork"):
        second.step(ONES[0])


def test_a_step_that_cannot_be_recorded_is_not_published(tmp_path, monkeypatch):
    bits, write = RandomBits(), files.write
    recording = Server(CHANNEL, 0, bits)
    recording.checkpoint(tmp_path / "server.json")

    def unsynced(*arguments, **options):
        write(*arguments, **options)
        raise OSError("not synced")

    with monkeypatch.context() as patch:
        patch.setattr(files, "write", unsynced)
        with pytest.raises(OSError, match="not synced"):
            recording.step(ONES[0])
    assert not bits.used
    assert recording.step(ONES[0]).step == 0


@pytest.mark.parametrize("budget", [dpc.Budget(1, 0.01), dpc.Budget(1, 0)])
def test_an_audit_by_the_aggregator_and_all_servers_but_one(budget):
    """They know their own shares and noise, and every reading but one."""
    channel, trials, bits = build(budget, 3)._wire, 100_000, RandomBits(np.random.default_rng(0))
    views = []
    for reading in (0.0, 1.0):
        readings = np.zeros((DEVICES, trials))
        readings[0] = reading
        shares = shares_of(readings, channel, bits)
        honest = Server(channel, 1, bits).step(shares[1]).values
        views.append(channel.decode([honest, shares[0].sum(axis=0), shares[2].sum(axis=0)])[0])
    # The best test is a threshold. Its rates must meet the budget, and reach it: no noise is idle.
    threshold = 1 if budget.pure else 0.5 + channel.gate.sigma**2
    false_alarms, hits = (np.mean(view > threshold) for view in views)
    assert hits - np.e * false_alarms == pytest.approx(
        budget.delta, abs=0.01 if budget.pure else 0.004
    )
    # Nor do the low bits tell the two apart.
    small = [np.abs(view) < 2.0**53 * channel.gate.grid for view in views]
    digits = [
        np.bincount((view[kept] / channel.gate.grid % 8).astype(int))
        for view, kept in zip(views, small, strict=True)
    ]
    assert scipy.stats.chi2_contingency(digits).pvalue > 1e-3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the parties are started by a fork")
def test_separate_processes_with_a_server_killed_and_resumed(tmp_path):
    roles = [(parties.devices,), (parties.aggregator,)]
    roles += [(parties.server, k, tmp_path / f"{k}.json") for k in (0, 1)]
    build().save(tmp_path / "design.json")
    roles = [(tmp_path / "design.json", *role) for role in roles]
    running = [Party(*role) for role in roles]

    def sums(step, senders):
        """Each device's message starts with its id."""
        sent = running[0].ask(np.full(senders, step + 1.0).tobytes())
        return [running[2 + k].ask(bytes([step]), *sent[k::2])[0] for k in (0, 1)]

    def released(results):
        return np.frombuffer(running[1].ask(*results)[0])

    try:
        assert released(sums(0, 3)) == pytest.approx([3], abs=SIGMAS)
        assert released(sums(1, 2)) == pytest.approx([4], abs=SIGMAS)
        running[3].kill()
        running[3] = Party(*roles[3])
        assert all(b"never summed again" in answer for answer in sums(1, 2))
        assert released(sums(2, 3)) == pytest.approx([9], abs=SIGMAS)
    finally:
        for party in running:
            party.kill()

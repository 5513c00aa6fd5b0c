"""An aggregator treats a sum that the devices could not have made as a missing step."""

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc

ROOM = ct.ss(0.9, [[0.1, 0]], 1, [[0, 0.1]], dt=1)
QUERIES = [
    dpc.SeriesQuery(1, clip=(0, 3), window=1, max_count=10),
    dpc.SeriesQuery(1, clip=(0, 3), window=1, count=10, statistic="mean"),
    dpc.StateQuery(ROOM, 1, bound=1, count=10, clip=(-3, 3)),
]


def aggregated(mechanism, sent):
    if mechanism.servers:
        sent = [mechanism.server(k, rng=k).step(sent[:, k], ids=range(10)) for k in (0, 1)]
    stream = mechanism.aggregator()
    return stream.step(sent), stream


@pytest.mark.parametrize("servers", [None, 2])
@pytest.mark.parametrize("query", QUERIES)
def test_one_garbage_message_spoils_no_value(query, servers):
    mechanism = dpc.design(query, dpc.Budget(3, 1e-5), trusted=False, servers=servers)
    sent = np.array([mechanism.device(rng=k).step(np.full((1, 60), 0.2)) for k in range(10)])
    clean, honest = aggregated(mechanism, sent)
    assert not np.isnan(honest.channel).any()
    sent.reshape(10, -1, 60)[5, 0, 30] += np.uint64(2**62) if servers else 8e6
    with pytest.warns(dpc.ModelWarning, match="step 30 is one that the devices could not"):
        values, stream = aggregated(mechanism, sent)
    assert np.flatnonzero(np.isnan(stream.channel[0])).tolist() == [30]
    assert (np.abs(values - clean) < 3 * stream.std).all()


def test_a_garbage_count_of_presence_is_noticed_too():
    query = dpc.StateQuery(ROOM, 1, bound=1, count=10, clip=(-3, 3), presence="varying")
    mechanism = dpc.design(query, dpc.Budget(3, 1e-5), servers=2)
    sent = np.array([mechanism.device().step(np.full((1, 9), 0.2)) for _ in range(10)])
    sent[5, 0, 2, 4] = 2**40
    with pytest.warns(dpc.ModelWarning, match="step 4"):
        assert (np.abs(aggregated(mechanism, sent)[0]) < 30).all()

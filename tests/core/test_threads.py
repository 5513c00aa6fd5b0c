"""Designing in threads leaves the process as it found it."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import control as ct
import flint
import numpy as np
import pytest
from populations import correlated, drifting

import dpcontrol as dpc

EVENTS = dpc.FilterQuery(ct.tf([0.2, 0], [1, -0.8], True), bound=2, norm=1, count=3)
JOBS = [
    (dpc.input_perturbation, correlated(), 1e-5),
    (dpc.two_stage, drifting(), 1e-5),
    (dpc.h2hinf_synthesis, drifting(), 1e-5),
    (dpc.zero_forcing, EVENTS, 1e-5),
    (dpc.output_perturbation, EVENTS, 0),
]


def design(job):
    designer, query, delta = job
    return designer(query, dpc.Budget(1, delta))


def test_warning_filters_and_precision_stay_as_they_were():
    alone = [design(job) for job in JOBS]  # Libraries add their own filters when first imported.
    filters, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with flint.ctx.workprec(17), ThreadPoolExecutor(4) as pool:
            together = list(pool.map(design, JOBS * 2))
            assert flint.ctx.prec == 17
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters
    assert [each.sigma for each in together] == pytest.approx([each.sigma for each in alone] * 2)
    with pytest.warns(dpc.NotPrivateWarning):
        together[-1].release(np.ones((3, 2)), rng=0)

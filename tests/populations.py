"""Queries that between them have every feature."""

import control as ct
import numpy as np

import dpcontrol as dpc


def correlated(count=6, **options):
    """Three states, two signals and two outputs, with shared process and measurement noise."""
    A = [[0.8, 0.3, 0], [-0.2, 0.6, 0.1], [0, 0, 0.9]]
    B = [[1, 0, 0, 0.2], [0, 0.5, 0, 0], [0.3, 0, 0.4, 0]]
    sys = ct.ss(A, B, [[1, 0, 1], [0, 2, 1]], [[0.4, 0, 0, 0.5], [0, 0.3, 0.3, 0.2]], 0.5)
    return dpc.StateQuery(sys, [[1, 0, 0], [0, 1, 1]], bound=2, count=count, **options)


def drifting(count=4, **options):
    """A random walk with a drifting slope, and two outputs."""
    sys = ct.ss([[1, 0.5], [0, 1]], [[0.3, 0, 0], [0, 0.2, 0]], [[1, 0]], [[0, 0, 0.7]], 0.5)
    return dpc.StateQuery(sys, np.eye(2), bound=1, count=count, **options)


def filters(norm=2):
    mixer = ct.ss([[0.7]], [[1, -0.5]], [[1], [0.4]], [[0, 0.2], [1, 0]], True)
    splitter = ct.tf([[[1, 1]], [[0.5]]], [[[2, 0]], [[1, -0.6]]], True)
    return [
        dpc.FilterQuery(mixer, bound=1, count=5, norm=norm),
        dpc.FilterQuery(splitter, bound=2.5, count=3, norm=norm, clip=(-1, 1)),
    ]


def total(count=3, dt=True, **options):
    return dpc.FilterQuery(ct.tf(1, 1, dt), bound=1, count=count, **options)

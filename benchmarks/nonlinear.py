"""The sigma-point filter beside filterpy's unscented filter, on the same models.

Ours adds the privacy noise and checks the model as well. filterpy takes only noise that is added,
so it is given each step's covariance, and it integrates by one Runge-Kutta step.
"""

import warnings
from collections.abc import Callable, Iterator

import control as ct
import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

import dpcontrol as dpc
from dpcontrol.core.compiler import every_kernel

from .harness import Row, at_most, time_ratio

STEPS, DT = 200, 0.05


def swing(t, x, w, params):
    return np.array([x[1], -9.81 * np.sin(x[0]) - 0.2 * x[1] + 0.5 * w[0]])


def swing_step(t, x, w, params):
    speed = x[1] - DT * (9.81 * np.sin(x[0]) + 0.2 * x[1]) + 0.1 * w[0]
    return np.array([x[0] + DT * speed, speed])


def sway(t, x, w, params):
    return np.array([np.sin(x[0]) + 0.05 * w[1]])


def next_day(t, x, w, params):
    E, I, R = np.exp(x)
    exposed = np.log(2 / 3 * E + R * I / 5 + 0.1) + 0.05 * w[0]
    return np.array([exposed, np.log(E / 3 + 0.8 * I), x[2] + 0.04 * w[1]])


def reported(t, x, w, params):
    cases = np.exp(x[0]) / 3
    return np.array([cases + np.sqrt(cases + (0.4 * cases) ** 2) * w[2]])


def ring(t, x, w, params):
    return 0.9 * x + 0.05 * np.tanh(x[::-1]) + 0.1 * w


def models() -> Iterator[tuple[str, ct.NonlinearIOSystem, list[float], float]]:
    pendulum = {"states": 2, "inputs": 2, "outputs": 1}
    yield "pendulum", ct.nlsys(swing_step, sway, dt=DT, **pendulum), [0.5, 0], 0.02
    yield "pendulum in continuous time", ct.nlsys(swing, sway, **pendulum), [0.5, 0], 0.02
    epidemic = ct.nlsys(next_day, reported, states=3, inputs=3, outputs=1, dt=1)
    yield "epidemic", epidemic, [5, 5, 0], 1
    chain = ct.nlsys(ring, lambda t, x, w, params: x[:3], states=12, inputs=12, outputs=3, dt=1)
    yield "12 states", chain, [0] * 12, 0.02


def filterpy_run(sys: ct.NonlinearIOSystem, start: list[float], channel, sigma: float) -> Callable:
    quiet, units = np.zeros(sys.ninputs), np.eye(sys.ninputs)

    def update(x, dt):
        if sys.dt:
            return sys.updfcn(0, x, quiet, None)
        first = sys.updfcn(0, x, quiet, None)
        second = sys.updfcn(0, x + dt / 2 * first, quiet, None)
        third = sys.updfcn(0, x + dt / 2 * second, quiet, None)
        return x + dt / 6 * (
            first + 2 * (second + third) + sys.updfcn(0, x + dt * third, quiet, None)
        )

    def covariance(function: Callable, x) -> np.ndarray:
        gain = np.array(
            [function(0, x, unit, None) - function(0, x, quiet, None) for unit in units]
        )
        return gain.T @ gain

    x0, states = np.array(start, float), len(start)
    Q = covariance(sys.updfcn, x0) * (1 if sys.dt else DT)
    R = covariance(sys.outfcn, x0) / (1 if sys.dt else DT) + sigma**2 * np.eye(sys.noutputs)

    def run() -> None:
        points = MerweScaledSigmaPoints(states, 1.0, 2.0, 0.0)
        peer = UnscentedKalmanFilter(
            states, sys.noutputs, DT, lambda x: sys.outfcn(0, x, quiet, None), update, points
        )
        peer.x, peer.P, peer.Q, peer.R = x0.copy(), 0.01 * np.eye(states), Q, R
        for seen in channel.T:
            peer.predict()
            if sys.outfcn is reported:
                cases = np.exp(peer.x[0]) / 3
                peer.R = np.array([[cases + (0.4 * cases) ** 2 + sigma**2]])
            peer.update(seen)

    return run


def run() -> Iterator[Row]:
    warnings.simplefilter("ignore", dpc.ModelWarning)
    for kernel in every_kernel():  # A release this short would run its kernels as Python.
        kernel.compile()
    for name, sys, start, bound in models():
        query = dpc.NonlinearStateQuery(
            sys, bound=bound, initial_state=start, initial_covariance=0.01, dt=sys.dt or DT
        )
        mechanism = dpc.design(query, dpc.Budget(1, 1e-5))
        readings = dpc.simulate(query, STEPS, rng=0).readings
        peer = filterpy_run(sys, start, mechanism.release(readings).channel, mechanism.sigma)

        def live(mechanism=mechanism, readings=readings) -> None:
            stream = mechanism.stream()
            for step in range(STEPS):
                stream.step(readings[..., step])

        def whole(mechanism=mechanism, readings=readings) -> None:
            mechanism.release(readings)

        yield at_most(f"{name}: a release's time over filterpy's", time_ratio(whole, peer, 7), 1)
        yield at_most(f"{name}: a live step's time over filterpy's", time_ratio(live, peer, 7), 1)

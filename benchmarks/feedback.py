"""The private controller on real jobs, and its live step beside filterpy."""

import warnings
from collections.abc import Iterator

import control as ct
import numpy as np
from filterpy.kalman import KalmanFilter

import dpcontrol as dpc
from dpcontrol.core.compiler import every_kernel
from examples import demand_response

from .harness import Row, at_most, time_ratio

BUDGET = dpc.Budget(1, 1e-5)


def run() -> list[Row]:
    for kernel in every_kernel():
        if kernel.name.startswith(("dpcontrol.core.", "dpcontrol.estimation.kernels")):
            kernel.compile()
    with warnings.catch_warnings(action="ignore", category=dpc.NotPrivateWarning):
        return [_heat_pumps(), _limits(), *_start(), _live_step(0), _live_step(1e-10)]


def _heat_pumps() -> Row:
    controller, steps = demand_response.controller(), 20 * demand_response.STEPS_IN_A_DAY
    reference, outdoors = demand_response.schedule(steps)
    simulated = controller.simulate(steps, reference=reference, inputs=outdoors, rng=0)
    error = demand_response.tracking_error(simulated, reference)
    note = f"predicted {controller.cost**0.5:.2f}"
    return at_most("500 heat pumps follow a reference, kW RMS", error, 4.4, note)


def _positions(control, plant: ct.StateSpace, start: np.ndarray, steps: int, seed: int):
    """The first state of a plant whose first input is ``control(reading)``."""
    state, positions = start, np.empty(steps)
    for step, noise in enumerate(np.random.default_rng([seed, 1]).normal(size=(steps, 2))):
        positions[step] = state[0]
        reading = plant.C @ state + plant.D[:, 1:] @ noise
        state = plant.A @ state + plant.B @ np.concatenate([control(reading), noise])
    return positions


def _settling_time(positions: np.ndarray, band: float, dt: float) -> float:
    return dt * (np.flatnonzero(np.abs(positions) > band).max(initial=-1) + 1)


def _limits() -> Row:
    B, start = [[0.005, 0, 0], [0.1, 0.01, 0]], np.array([10.0, 0])
    plant = ct.ss([[1, 0.1], [0, 1]], B, [[1, 0]], [[0, 0, 0.01]], 0.1)
    query = dpc.StateQuery(
        plant, [[1, 0]], bound=1, known_inputs=[0], initial_state=start, initial_covariance=0.1
    )
    controller = dpc.private_lqg(query, BUDGET, np.eye(2), 0.1, limits=(-1, 1))
    runs = (_positions(controller.stream(rng=k).step, plant, start, 400, k) for k in range(100))
    times = [_settling_time(positions, 2, plant.dt) for positions in runs]
    note = f"100 runs of 40 s; median {np.median(times):.1f}"
    return at_most("settling under limits, mean seconds", float(np.mean(times)), 8.5, note)


def _start() -> Iterator[Row]:
    B = [[0, 0, 0], [0.02, 0.002, 0]]
    plant = ct.ss([[1, 0.02], [0, 1]], B, [[1, 0]], [[0, 0, 0.01]], 0.02)
    query = dpc.StateQuery(plant, [[1, 0]], bound=0.05, known_inputs=[0])
    controller = dpc.private_lqg(query, BUDGET, np.eye(2), 1)
    controls = [controller.simulate(50, rng=seed).outputs[0] for seed in range(100)]
    rms = float(np.sqrt(np.mean(np.square(controls))))
    yield at_most("RMS control over the first 50 steps at rest", rms, 0.5)

    estimator = dpc.design(dpc.StateQuery(plant, np.eye(2), bound=0.05, known_inputs=[0]), BUDGET)

    def plain_lqg(seed):
        stream = estimator.stream(rng=seed)

        def control(reading):
            stream.predict(inputs=(u := -controller.gain @ stream.correct(reading)))
            return u

        return control

    def settling(start_control):
        runs = (_positions(start_control(k), plant, np.array([10.0, 0]), 350, k) for k in range(30))
        return np.mean([_settling_time(positions, 0.5, plant.dt) for positions in runs])

    ours, plain = settling(lambda seed: controller.stream(rng=seed).step), settling(plain_lqg)
    note = f"{ours:.2f} s against {plain:.2f} s, from 10 to within 0.5"
    yield at_most("settling from a displaced start: time / plain LQG", ours / plain, 1.1, note)


def _live_step(integral: float) -> Row:
    """The readings ignore the control. So that they still fit the model, keep `integral` tiny."""
    controller = demand_response.controller(limits=(-2, 2), integral=integral)
    house = demand_response.house()
    readings = np.random.default_rng(0).normal(0, 0.1, demand_response.HOUSES)
    stream, peer, inputs = controller.stream(), KalmanFilter(3, 1, 2), np.zeros((2, 1))
    peer.F, peer.B, peer.H, gain = house.A, house.B[:, :2], house.C, -controller.gain

    def ours():
        for _ in range(40):
            stream.step(readings, reference=0.0, inputs=0.0)

    def theirs():
        for _ in range(40):
            peer.predict(inputs)
            peer.update(readings.sum())
            gain @ peer.x

    for _ in range(50):  # The filter settles.
        ours()
    ratio = time_ratio(ours, theirs, 501)
    note = "with a reference, a disturbance and limits"
    work = "live step, 500 participants" + ", with integral action" * (integral > 0)
    return at_most(f"{work}: time / filterpy and a gain", ratio, 2, note)

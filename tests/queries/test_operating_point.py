"""A query about an operating point must equal the same query in deviations, shifted."""

import copy
import pickle

import control as ct
import numpy as np
import pytest

import dpcontrol as dpc

BUDGET, STEPS = dpc.Budget(1, 1e-5), 40
TANK = ct.ss([[0.9, 0.1], [0, 0.8]], [[0.3, 0, 0], [0, 0.5, 0.2]], [[1, 0], [0.5, 1]],
             [[0, 0, 0], [0, 0.1, 0]], 1, inputs=["w1", "valve", "w2"])  # fmt: skip
CAR = ct.ss(
    [[1, 1], [0, 0.9]], [[0.5, 0, 0], [1, 0.5, 0.1]], [[1, 0]], 0, 1, inputs=TANK.input_labels
)
X0, U0, Y0 = np.array([300.0, -4e4]), 70.0, np.array([1e5, 12.0])
VALVE = 3 * np.sin(np.arange(STEPS) / 3)


def pair_of(sys=TANK, L=((1, 2),), count=6, **options):
    """A query in deviations, and the same in absolute units."""
    outputs = Y0[: sys.noutputs]
    common = {"bound": 1, "count": count, "known_inputs": "valve", "RN": 0.1}
    absolute = dict(options, operating_point=ct.OperatingPoint(X0, [5, U0, 6], outputs))
    if "initial_state" in options:
        absolute["initial_state"] = X0 + options["initial_state"]
    if "clip" in options:
        absolute["clip"] = [outputs + end for end in options["clip"]]
    return [dpc.StateQuery(sys, L, **common, **each) for each in (options, absolute)]


def shift_of(query, readings):
    present = np.isfinite(readings.reshape(len(readings), -1, STEPS)[:, 0]).sum(axis=0)
    return (query.L @ X0)[0] * (1 if query.statistic == "mean" else present)


def assert_shifted(absolute, deviations, shift):
    known = np.isfinite(deviations.std)
    shifted = (deviations.outputs + shift)[known]
    assert known.any()
    assert absolute.outputs[known] == pytest.approx(shifted, abs=1e-3, rel=0)
    assert absolute.std == pytest.approx(deviations.std, rel=1e-5)


@pytest.mark.parametrize(
    ("designer", "options"),
    [
        (dpc.design, {"clip": (-9, 9)}),
        (dpc.design, {"statistic": "mean", "initial_state": [1, 2]}),
        (dpc.design, {"sys": CAR, "initial_covariance": 3}),
        (dpc.two_stage, {"adapt": True}),
        (dpc.two_stage, {"adapt": True, "presence": "varying"}),
        (dpc.design, {"private_inputs": "w1", "exact_readings": True}),
        (dpc.output_perturbation, {}),
        (dpc.output_perturbation, {"sys": CAR, "initial_state": [1, 2]}),
        (dpc.two_stage, {"presence": "varying"}),
        (dpc.two_stage, {"presence": "varying", "initial_covariance": 1}),
        (dpc.two_stage, {"presence": "varying", "statistic": "mean", "sys": CAR, "L": [[0, 1]]}),
        (dpc.input_perturbation, {"presence": "varying", "sys": CAR, "L": [[0, 1]]}),
    ],
)
def test_simulations_releases_smoothing_and_forecasts_are_shifted(designer, options):
    plain, about = pair_of(**options)
    readings, truth = dpc.simulate(plain, STEPS, inputs=VALVE, rng=0)
    measured, wanted = dpc.simulate(about, STEPS, inputs=VALVE + U0, rng=0)
    shift = shift_of(plain, readings)
    offsets = Y0[: plain.noutputs, None]
    assert measured == pytest.approx(readings + offsets, nan_ok=True, rel=1e-12)
    assert wanted.outputs == pytest.approx(truth.outputs + shift, rel=1e-12)

    first, second = designer(plain, BUDGET), designer(about, BUDGET)
    assert (second.sigma, second.mse) == pytest.approx((first.sigma, first.mse))
    small = first.release(readings, inputs=VALVE, rng=1)
    large = second.release(measured, inputs=VALVE + U0, rng=1)
    assert_shifted(large, small, shift)
    assert large.innovations == pytest.approx(small.innovations, abs=1e-4, nan_ok=True)
    assert_shifted(second.smooth(large), first.smooth(small), shift)
    ahead = second.forecast(large, 3, inputs=VALVE[:3] + U0)
    assert_shifted(ahead, first.forecast(small, 3, inputs=VALVE[:3]), np.ravel(shift)[-1])


def test_gaps_bare_values_and_the_block_are_in_absolute_units():
    first, second = (dpc.two_stage(query, BUDGET) for query in pair_of(statistic="mean"))
    readings, shift = dpc.simulate(first.queries[0], STEPS, inputs=VALVE, rng=0)[0], X0 @ [1, 2]
    time, flat = np.arange(STEPS), (readings + Y0[:, None]).reshape(-1, STEPS)
    blocks = [
        ct.input_output_response(mechanism.iosystem(rng=0), time, np.vstack(given)).outputs
        for mechanism, given in [
            (first, [readings.reshape(-1, STEPS), VALVE]),
            (second, [flat, VALVE + U0]),
        ]
    ]
    assert blocks[1] == pytest.approx(blocks[0] + shift, abs=1e-6, rel=0)

    readings[2, :, 5] = np.nan
    small = first.release(readings, inputs=VALVE, missing=0, rng=1)
    large = second.release(readings + Y0[:, None], inputs=VALVE + U0, missing=Y0, rng=1)
    assert_shifted(large, small, shift)
    bare = second.smooth(large.outputs, inputs=VALVE + U0)
    assert_shifted(bare, first.smooth(small.outputs, inputs=VALVE), shift)


def test_an_owners_gap_takes_their_offset_with_it():
    first, second = (dpc.two_stage(q, BUDGET) for q in pair_of(count=1, owners=[[0]]))
    readings = dpc.simulate(first.queries[0], STEPS, inputs=VALVE, rng=0)[0]
    readings[0, 5:9] = readings[1, 7:12] = np.nan
    small = first.release(readings, inputs=VALVE, missing=0, rng=1)
    large = second.release(readings + Y0[:, None], inputs=VALVE + U0, missing=0, rng=1)
    assert_shifted(large, small, X0 @ [1, 2])


@pytest.mark.parametrize("servers", [None, 2])
def test_devices_and_servers_take_absolute_readings(servers):
    query = pair_of(count=3, clip=(-20, 20))[1]
    mechanism = dpc.design(query, BUDGET, trusted=False, servers=servers)
    readings, truth = dpc.simulate(query, STEPS, inputs=VALVE + U0, rng=0)
    sent = np.array([mechanism.device(rng=k).step(own[None]) for k, own in enumerate(readings)])
    if servers:
        sent = [mechanism.server(k, rng=9 + k).step(sent[:, k], ids=[0, 1, 2]) for k in range(2)]
    aggregator = mechanism.aggregator()
    values = aggregator.step(sent, inputs=VALVE + U0)
    assert (np.abs(values - truth.outputs) < 4 * aggregator.std).all()


def test_queries_of_a_list_have_points_of_their_own():
    plain, about = pair_of()
    undriven = {"sys": TANK, "L": [[1, 2]], "bound": 1, "RN": 0.2}
    other = dpc.StateQuery(**undriven)
    warmer = dpc.StateQuery(**undriven, operating_point=ct.OperatingPoint([1, 1], 0, [7, 8]))
    data = dpc.simulate([plain, plain, other], STEPS, inputs=VALVE, rng=0)[0]
    small = dpc.input_perturbation([plain, plain, other], BUDGET).release(data, inputs=VALVE, rng=1)
    about = dpc.StateQuery(
        TANK, plain.L, bound=1, count=6, known_inputs=1, RN=0.1,
        operating_point=ct.OperatingPoint(X0, 0, Y0),
    )  # fmt: skip
    measured = [data[0], data[1] + Y0[:, None], data[2] + [[7], [8]]]
    mechanism = dpc.input_perturbation([plain, about, warmer], BUDGET)
    assert_shifted(mechanism.release(measured, inputs=VALVE, rng=1), small, 6 * X0 @ [1, 2] + 3)


def test_a_point_of_the_continuous_model_fits_its_sampled_form():
    tank = ct.nlsys(
        lambda t, x, u, params: u[0] + u[1] - np.sqrt(x), lambda t, x, u, params: x**2,
        states=["level"], inputs=["rain", "pump"], outputs=1,
    )  # fmt: skip
    point = ct.find_operating_point(tank, [1], [0.5, 1.5])
    linear = ct.linearize(tank, point, copy_names=True)
    sampled = dpc.discretize(linear, 0.5, known_inputs="pump", QN=1e-3, RN=0.01)
    query = dpc.StateQuery(sampled, "level", bound=0.1, known_inputs="pump", operating_point=point)
    assert np.concatenate([*query.operating_point, query.operating_point.outputs]) == (
        pytest.approx([4, 1.5, 16])
    )
    released = dpc.design(query, BUDGET).release(np.full((1, 50), 16.0), inputs=[1.5] * 50, rng=0)
    assert released.outputs == pytest.approx(4, abs=0.1)


def test_the_new_options_survive_and_count_in_the_digest(tmp_path):
    plain, about = (dpc.two_stage(query, BUDGET) for query in pair_of(QN=[1, 2]))
    about.save(tmp_path / "design.json")
    readings = dpc.simulate(about.queries[0], STEPS, inputs=VALVE + U0, rng=0)[0]
    released = about.release(readings, inputs=VALVE + U0, rng=1)
    twins = (
        dpc.load(tmp_path / "design.json"),
        copy.deepcopy(about),
        pickle.loads(pickle.dumps(about)),
    )
    for twin in twins:
        stream = about.stream(rng=1)
        stream.step(readings[..., :7], inputs=VALVE[:7] + U0)
        stream.checkpoint(tmp_path / "state")
        rest = twin.stream(resume=tmp_path / "state").step(readings[..., 7:], inputs=VALVE[7:] + U0)
        assert rest[0] == pytest.approx(released.outputs[7:], rel=1e-12)
    assert pickle.loads(pickle.dumps(released)).innovations == pytest.approx(released.innovations)
    with pytest.raises(ValueError, match="another design"):
        plain.smooth(released)


@pytest.mark.parametrize(
    ("point", "error", "message"),
    [
        ((X0, U0), TypeError, "must be a control.OperatingPoint"),
        (ct.OperatingPoint(None, None), ValueError, "has no states"),
        (ct.OperatingPoint([1, 2, 3], 0), ValueError, "states has 3 entries"),
        (ct.OperatingPoint(X0, [1, 2]), ValueError, "3 inputs of sys, or .* 1 known_inputs"),
        (ct.OperatingPoint(X0, 0, [np.nan, 1]), ValueError, "operating_point.outputs"),
    ],
)
def test_a_bad_point_is_named(point, error, message):
    with pytest.raises(error, match=message):
        dpc.StateQuery(TANK, [[1, 0]], bound=1, known_inputs="valve", operating_point=point)

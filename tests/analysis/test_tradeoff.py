"""The curve of estimation error against sensitivity."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest

import dpcontrol as dpc

LABEL = r"cost in $ \or $"
WHITE = dpc.StateQuery(ct.ss(0, [[1, 0]], 1, [[0, 1]], dt=1), 1, bound=3, count=10, labels=LABEL)


def test_white_signal_has_a_closed_form():
    curve = dpc.tradeoff_curve(WHITE, points=6)
    gain = curve.sensitivity / 3
    np.testing.assert_allclose(curve.estimation_error, 10 * ((1 - gain) ** 2 + gain**2), rtol=2e-3)
    assert len(gain) == 6 and gain[0] < 0.01 and gain[-1] == pytest.approx(0.5)
    assert curve.mse is None


def test_passes_through_the_optimal_and_the_kalman_filter(traffic, budget):
    curve = dpc.tradeoff_curve(traffic, budget, points=5)
    assert (np.diff(curve.sensitivity) > 0).all() and (np.diff(curve.estimation_error) < 0).all()
    assert curve.mse.min() == pytest.approx(dpc.h2hinf_synthesis(traffic, budget).mse, rel=3e-3)
    assert curve.mse[-1] == pytest.approx(dpc.output_perturbation(traffic, budget).mse, rel=1e-5)


def test_plot_shows_the_data_and_literal_labels(budget):
    curve = dpc.tradeoff_curve(WHITE, budget, points=3)
    _, ax = plt.subplots()
    plot = curve.plot(ax, unit=LABEL)
    plot.figure.canvas.draw()  # Read as a formula, the label would fail here.
    assert isinstance(plot, ct.ControlPlot) and plot.axes[0, 0] is ax
    assert LABEL in ax.get_ylabel()
    before, after = plot.lines[0, 0][:2]
    np.testing.assert_allclose(before.get_ydata() ** 2, curve.estimation_error)
    np.testing.assert_allclose(after.get_ydata() ** 2, curve.mse)


def test_refusals():
    with pytest.raises(ValueError, match="points"):
        dpc.tradeoff_curve(WHITE, points=1)
    with pytest.raises(TypeError, match="budget"):
        dpc.tradeoff_curve(WHITE, 0.5)
    with pytest.raises(ValueError, match="StateQuery"):
        dpc.tradeoff_curve(dpc.FilterQuery(ct.tf(1, 1, dt=1), bound=1))

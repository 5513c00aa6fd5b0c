"""design, compare, and the error against epsilon."""

from html.parser import HTMLParser

import control as ct
import numpy as np
import pytest
from populations import correlated, drifting, filters, total

import dpcontrol as dpc

EVENTS = dpc.FilterQuery(ct.tf([0.05, 0], [1, -0.95], True), bound=1, norm=1, count=9)


@pytest.mark.parametrize(
    "queries",
    [
        correlated(),
        correlated(private=[2]),
        drifting(),
        [correlated(), drifting()],
        EVENTS,
        filters(),
        filters(1),
        filters()[0],
        filters(1.5),
    ],
)
def test_design_skips_only_what_cannot_win(queries, budget):
    rows = [row for row in dpc.compare(queries, budget) if row.mechanism]
    assert [row.rmse for row in rows] == sorted(row.rmse for row in rows)
    least = min(row.rmse for row in rows if not row.mechanism.budget.pure)
    assert dpc.design(queries, budget).rmse == pytest.approx(least, rel=1e-3)


def test_design_on_traffic(traffic, budget, monkeypatch):
    monkeypatch.delattr("dpcontrol.synthesis.design.optimal_rival")
    assert 3.6 * dpc.design(traffic, budget).rmse == pytest.approx(0.4934, abs=1e-4)
    untrusting = dpc.design(traffic, budget, trusted=False)
    assert untrusting.local
    assert 3.6 * untrusting.rmse == pytest.approx(0.9976, abs=1e-4)


def test_a_tie_goes_to_the_mechanism_that_needs_no_trust(budget):
    assert dpc.design(total(1), budget).local


def test_design_gives_every_reason_when_nothing_applies(budget):
    running = dpc.FilterQuery(ct.tf([1, 0], [1, -1], True), bound=1, norm=1)
    with pytest.raises(dpc.DesignError, match=r"(?s)input perturbation: .*zero-forcing: .*horizon"):
        dpc.design(running, budget)
    assert dpc.design(running, budget, horizon=1000).name == "zero-forcing"


def test_every_mechanism_keeps_the_horizon(traffic, budget):
    comparison = dpc.compare(traffic, budget, horizon=50)
    assert [row.mechanism.horizon for row in comparison if row.mechanism] == [50] * 4


def test_compare_on_traffic(traffic, budget):
    comparison = dpc.compare(traffic, budget)
    assert 3.6 * comparison["no privacy"].rmse == pytest.approx(0.2546, abs=1e-4)
    assert comparison.best is comparison["two-stage"].mechanism is comparison[1].mechanism
    assert comparison["input perturbation"].trust == "no one"
    assert comparison["input perturbation"].settling_time > 60
    assert "event stream" in comparison["zero-forcing"].reason
    assert max(map(len, repr(comparison).splitlines())) <= 100
    assert (
        dpc.compare(traffic, budget, trusted=False)["two-stage"].reason
        == "needs a trusted aggregator"
    )


def test_names_stay_text_in_html_and_plots(budget):
    name = r"_<script>alert(1)</script> $\bad$"

    def own(queries, budget):
        return dpc.Mechanism(queries, budget, 1, name=name)

    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(dpc.compare(total(), budget, also=[own(total(), budget)])._repr_html_())
    assert name in texts
    plot = dpc.error_curve(total(), [1, 2], delta=0.01, designer=own).plot(unit=name)
    plot.figure.canvas.draw()
    assert plot.legend.get_texts()[0].get_text() == name


def test_error_curve(traffic):
    curve = dpc.error_curve(traffic, [0.1, np.log(3), 10], delta=0.05)
    assert 3.6 * curve.rmse[1] == pytest.approx(0.4934, abs=1e-4)
    assert curve.rmse[0] > curve.rmse[1] > curve.rmse[2] > curve.baseline
    assert isinstance(curve.plot(), ct.ControlPlot)


@pytest.mark.parametrize("epsilon", [1e-3, np.log(3), 300])
@pytest.mark.parametrize("trusted", [True, False])
def test_smallest_epsilon_inverts_design(traffic, epsilon, trusted):
    wanted = dpc.design(traffic, dpc.Budget(epsilon, 1e-6), trusted=trusted).rmse
    found = dpc.smallest_epsilon(traffic, wanted, delta=1e-6, trusted=trusted)
    assert found == pytest.approx(epsilon, rel=1e-4)
    assert dpc.design(traffic, dpc.Budget(found, 1e-6), trusted=trusted).rmse <= wanted


def test_smallest_epsilon_at_the_ends(traffic):
    with pytest.raises(dpc.DesignError, match="even without privacy"):
        dpc.smallest_epsilon(traffic, 0.05, delta=0.05)
    with pytest.raises(dpc.DesignError, match="any epsilon"):
        dpc.smallest_epsilon(total(), 1e-9, delta=0.05)
    assert dpc.smallest_epsilon(total(), 100, delta=0.05) == 1e-12

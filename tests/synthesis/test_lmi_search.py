"""The one-variable search behind the LMIs' scaling."""

import math

import pytest

from dpcontrol.synthesis.h2hinf.lmi.search import minimize

SHAPES = {
    "smooth": lambda x: math.cosh(x),
    "lopsided": lambda x: (math.exp(2 * x) + 4 * math.exp(-x / 2)) / 5,
    "kinked": lambda x: 1 + abs(x) / 20,
    "undefined on the left": lambda x: math.cosh(x) if x > -0.5 else math.inf,
    "levelling out": lambda x: 1 + math.exp(-2 * x),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("centre", [-3.3, -0.4, 0, 0.7, 2.6])
def test_comes_within_a_fifth_of_a_percent_of_the_minimum(shape, centre):
    best = minimize(lambda x: SHAPES[shape](x - centre))
    assert SHAPES[shape](best - centre) < 1.002


@pytest.mark.parametrize(("value", "most_calls"), [(1.0, 3), (math.inf, 7)])
def test_gives_up_early_when_there_is_nothing_to_find(value, most_calls):
    calls = []
    assert minimize(lambda x: calls.append(x) or value) == 0
    assert len(set(calls)) == len(calls) <= most_calls

"""Every designer on a few benchmark plants; ``python -m benchmarks plants`` runs them all."""

import pytest

import dpcontrol as dpc
from benchmarks import plants

# Stable, marginal, unstable, badly scaled and barely detectable.
NAMES = "darex_1_3", "darex_2_1", "ctdsx_2_5", "darex_2_5", "ctdsx_2_2"


@pytest.mark.parametrize("designer", plants.DESIGNERS)
@pytest.mark.parametrize("name", NAMES)
def test_certified_or_refused(name, designer, data_dir):
    outcome = plants.attempt(plants.load(data_dir)[name], designer)
    assert plants.fault(outcome) is None
    if designer == "optimal" and name != "ctdsx_2_2":
        assert isinstance(outcome, dpc.Mechanism)
        assert outcome.mse <= 1.01 * outcome.lower_bound

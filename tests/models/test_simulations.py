import pytest

from tests.simulations import likelihood


def test_time_weights_with_unit_effects():
    found = likelihood.time_weights()
    assert abs(found["bias"]) < 0.03
    assert 0.91 <= found["coverage"] <= 0.97
    assert found["bias uncorrected"] < -0.06


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        likelihood.unbalanced,
        lambda: likelihood.unbalanced(timed="exponential"),
        lambda: likelihood.unbalanced("sem"),
        likelihood.changing,
    ],
    ids=["static", "exponential", "error", "changing"],
)
def test_general_weights(run):
    found = run()
    assert abs(found["bias"]) < 0.02
    assert 0.92 <= found["coverage"] <= 0.97


@pytest.mark.parametrize("effects", ["unit", "twoways"])
def test_dynamic_bias(effects):
    found = likelihood.dynamic(effects, 100)
    assert found["bias uncorrected"] < -0.025
    assert abs(found["bias"]) < 0.01


def test_dynamic_bias_near_a_unit_root():
    found = likelihood.dynamic(replications=100, tau=0.58)
    assert abs(found["bias"]) < 0.01 < abs(found["bias uncorrected"])

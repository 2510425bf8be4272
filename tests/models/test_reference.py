import pytest

import stwmpanel as stp
from tests.designs import CIGAR, dataset
from tests.reference import FITS, OTHER

# In these two cases the reference errors lag the demeaned regressors, G·Q·Zβ, where the
# dummy-variable likelihood has Q·G·Zβ. The figures here are those of spreg 1.9's ML_Lag with the
# dummies written out and A as a dense matrix.
SPREG_ERRORS = {
    "munnell sar unit exponential direct": [
        0.026318138,
        0.024286734,
        0.030991844,
        0.00090998599,
        0.028755927,
    ],
    "cigar sdm twoways static direct": [
        0.040069775,
        0.057172681,
        0.080769564,
        0.078113852,
        0.032834644,
    ],
}


@pytest.mark.parametrize("case", FITS, ids=[case["name"] for case in FITS])
def test_reference_fit(case):
    data, W = dataset(case["data"])
    W = stp.SpatialWeights.from_edges(W.to_edges()[["focal", "neighbor"]])
    res = getattr(stp, case["model"])(case["formula"], data, W, **case["options"]).fit(
        **case["fit"]
    )
    assert list(res.params.index) == list(case["params"])
    assert res.params.to_dict() == pytest.approx(case["params"], rel=1e-5, abs=1e-5)
    errors = SPREG_ERRORS.get(case["name"])
    assert list(res.bse) == pytest.approx(errors or list(case["bse"].values()), rel=1e-3)
    assert res.llf == pytest.approx(case["llf"], abs=1e-4)
    assert res.sigma2 == pytest.approx(case["sigma2"], rel=1e-4)
    assert res.converged
    if "variance_ratio" in case:
        assert res.variance_ratio == pytest.approx(case["variance_ratio"], rel=1e-3)
    table = res.spatial_effects()
    for kind, expected in case["effects"].items():
        rows = table.xs(kind, level="effect")
        assert rows["estimate"].to_dict() == pytest.approx(expected, rel=1e-5, abs=1e-5)
        if not errors:
            assert rows["std_err"].to_dict() == pytest.approx(case["effects_se"][kind], rel=1e-3)


@pytest.mark.parametrize(("kind", "tolerance"), [("uncorrected", 1e-5), ("corrected", 1e-3)])
def test_dynamic_reference(kind, tolerance):
    model = stp.sdm(
        CIGAR, *dataset("cigar"), unit="state", time="year", effects="unit", dynamic="both"
    )
    res = model.fit(bias_correction=kind == "corrected")
    expected = OTHER["cigar dynamic sdm, unit effects"][kind]
    assert res.params.to_dict() == pytest.approx(expected, abs=tolerance)
    assert res.nobs == 46 * 29
    assert res.spectral_radius == pytest.approx(
        (expected["tau"] + expected["eta"]) / (1 - expected["rho"]), abs=3e-3
    )

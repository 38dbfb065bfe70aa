"""What a run says of its own scores."""

from types import SimpleNamespace

from cgfilter.experiments.advice import score_warnings

FLOW = SimpleNamespace(flow=object(), known=0)
GOOD = {
    "rmse": [0.3, 0.41],
    "climatology_rmse": [0.9, 0.4],
    "rmse_standard_error": [0.01, 0.01],
    "coverage_90": [0.9, 0.86],
}


def test_a_layer_clearly_worse_than_the_time_mean_is_named_with_a_better_filter():
    assert score_warnings("multi_step", GOOD, FLOW) == score_warnings("multi_step", {}, FLOW) == []
    (warning,) = score_warnings("multi_step", GOOD | {"rmse": [0.3, 0.6]}, FLOW)
    assert "layer 2" in warning and "filter=nonlinear" in warning


def test_narrow_error_bars_are_named_but_not_those_of_a_layer_that_is_known():
    narrow = GOOD | {"coverage_90": [0.0, 0.5]}
    assert "layers 1 and 2" in score_warnings("one_step", narrow, FLOW)[0]
    assert "layer 2," in score_warnings("one_step", narrow | {"rmse": [0, 0.2]}, FLOW)[0]

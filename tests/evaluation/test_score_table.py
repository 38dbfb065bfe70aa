"""The table of scores on a run's report."""

from cgfilter.evaluation.report import score_table


def test_each_method_has_a_column_and_a_missing_score_is_empty():
    own = {"rmse": [0.1, 0.2], "spread": [0.3, 0.4], "climatology_rmse": [1, 2]}
    table = score_table({"baseline": {"rmse": [0.5, 0.6]}, "own": {**own, "holdout_skill": 0.9}})
    assert table.header == ["", "climatology", "baseline", "own"]
    assert table.rows == [
        ["RMSE, upper layer", "1.000", "0.500", "0.100"],
        ["RMSE, lower layer", "2.000", "0.600", "0.200"],
        ["spread, upper layer", "", "", "0.300"],
        ["spread, lower layer", "", "", "0.400"],
        ["holdout skill", "", "", "0.900"],
    ]

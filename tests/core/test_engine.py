"""The engine is named by an argument, can be read off the filter, and skips no override."""

import pytest
import torch
from helpers import close
from joint_gaussian import Joint, case

import cgfilter as cg


class Counting(cg.OneStepCGDA):
    def __init__(self, model, **options):
        super().__init__(model, **options)
        self.steps = []

    def assimilate(self, belief, step):
        self.steps.append(step.index)
        return super().assimilate(belief, step)


class OwnSteps(cg.Dyad):
    def discretise(self, step, hidden, *scheme):
        return super().discretise(step, hidden, *scheme)


@pytest.mark.parametrize("engine", ["compiled", "stepwise"])
def test_either_engine_gives_the_joint_gaussian(engine):
    model, record, prior = case(torch.float64, "shared")
    method, last = cg.OneStepCGDA(model, engine=engine), len(record) - 1
    joint = Joint(model, record, prior)
    assert method.engine == engine
    close(method.run(record, prior).mean[-1], joint.given(last, last)[0], 1e-9)
    close(method.smooth(record, prior).mean[0], joint.given(last, 0)[0], 1e-9)
    likelihood = cg.OneStepCGDA(model).log_likelihood(record, prior)
    close(method.log_likelihood(record, prior), likelihood, 1e-9)


def test_the_default_is_compiled_for_a_subclass_that_keeps_the_step():
    class Renamed(cg.OneStepCGDA):
        def remedy(self):
            return "Try again."

    for cls in (cg.OneStepCGDA, Renamed):
        assert (cls(cg.Dyad()).engine, cls(cg.Dyad()).why_stepwise) == ("compiled", None)


@pytest.mark.parametrize(
    ("cls", "model", "options", "reason"),
    [
        (Counting, cg.Dyad(), {}, "Counting overrides assimilate"),
        (cg.OneStepCGDA, OwnSteps(), {}, "OwnSteps has steps of its own"),
        (cg.OneStepCGDA, cg.Dyad(), {"numerics": "euler"}, "covariance"),
        (cg.OneStepCGDA, cg.Dyad(), {"covariance": cg.DenseCovariance(4)}, "covariance"),
    ],
)
def test_what_needs_the_stepwise_engine_says_so_and_refuses_the_other(cls, model, options, reason):
    method = cls(model, **options)
    assert method.engine == "stepwise" and reason in method.why_stepwise
    with pytest.raises(cg.InputError, match=reason):
        cls(model, **options, engine="compiled")


def test_an_overridden_step_is_called_at_every_step():
    model, record, prior = case(torch.float64, "diagonal")
    method = Counting(model)
    method.run(record, prior)
    assert method.steps == list(range(len(record) - 1))


def test_a_refusal_of_errors_names_its_cause():
    class Earlier(cg.OneStepCGDA):
        def initialise(self, time, observation, prior, generator):
            return super().initialise(time, observation, prior, generator)

    record = cg.Observations([0.0, 0.1], [[1.0], [1.1]], error=0.1)
    for method, cause in [
        (Counting(cg.Dyad()), "overrides assimilate"),
        (cg.OneStepCGDA(cg.Dyad(), engine="stepwise"), "engine=stepwise"),
        (Earlier(cg.Dyad()), "Earlier.initialise takes no `error`"),
    ]:
        with pytest.raises(cg.InputError, match=cause):
            method.run(record, cg.Gaussian.diagonal([0.0], 1.0))


def test_an_unknown_engine_is_refused():
    with pytest.raises(cg.InputError, match="stepwise"):
        cg.OneStepCGDA(cg.Dyad(), engine="fast")


@pytest.mark.parametrize("engines", [("compiled", "stepwise"), ("stepwise", "compiled")])
def test_a_stream_may_change_its_engine_unless_it_holds_estimates_back(engines):
    model, record, prior = case(torch.float64, "shared")
    before, after = (cg.OneStepCGDA(model, engine=engine) for engine in engines)
    estimates = []
    after.feed(before.run(record[:4], prior).state, record[4:], estimates.append)
    close(estimates[-1].mean, before.run(record, prior).mean[-1], 1e-9)

    before, after = (cg.OneStepCGDA(model, engine=engine, lag=0.2) for engine in engines)
    state = before.start(float(record.times[0]), record.values[0], prior)
    with pytest.raises(cg.InputError, match="other engine"):
        after.feed(before.feed(state, record[1:4], estimates.append), record[4:], estimates.append)

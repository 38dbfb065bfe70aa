"""What is timed of cgfilter and of the baseline. Each case returns a call and its steps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

import cgfilter as cg
from benchmarks import baseline
from benchmarks.problem import DT, Problem
from cgfilter.config.filter import FilterSettings
from cgfilter.flows.solver import QGTerms
from cgfilter.flows.tracers import TracerSolver

Work = tuple[Callable[[], object], int]


def _filtering(method: cg.Filter, observations: cg.Observations, prior: cg.Gaussian) -> Work:
    state = method.start(0.0, observations.values[0], prior)

    def call() -> None:
        method.finish(method.feed(state, observations[1:], _ignore), _ignore)

    return call, len(observations) - 1


def _ignore(_: cg.Estimate) -> None:
    pass


def _steps(problem: Problem) -> int:
    """Fewer where a step is dear. Spans start short, so a short record overstates the cost."""
    return 160 if problem.radius**2 * problem.members <= 4096 else 24


def one_step(problem: Problem) -> Work:
    steps = 2**17 // max(problem.tracers, 256)
    return _filtering(cg.OneStepCGDA(problem.linear), problem.twin(steps)[0], problem.prior)


def few_tracers(problem: Problem) -> Work:
    return one_step(replace(problem, tracers=64))


def multi_step(problem: Problem) -> Work:
    first = cg.OneStepCGDA(problem.linear)
    method = cg.MultiStepCGDA(first, problem.nonlinear, members=problem.members)
    return _filtering(method, problem.twin(_steps(problem))[0], problem.prior)


def constant_covariance(problem: Problem) -> Work:
    first, observations = cg.OneStepCGDA(problem.linear), problem.twin(_steps(problem))[0]
    method = cg.ConstantCovarianceCGDA(first, problem.nonlinear, members=problem.members)
    return _filtering(method.fit(observations[:20], problem.prior), observations, problem.prior)


def nonlinear(problem: Problem) -> Work:
    method = cg.NonlinearFilter(problem.linear, problem.flow)
    return _filtering(method, problem.twin(256)[0], problem.prior)


def ensemble(problem: Problem) -> Work:
    """On the real flow, whose speed sets how many steps share an analysis."""
    twin = cg.simulate_twin(
        steps=24, radius=problem.radius, count=problem.tracers, device=problem.device
    )
    method = cg.EnsembleFilter(
        twin.calibration.linear_model(twin.tracers), twin.flow, size=FilterSettings.ensemble
    )
    return _filtering(method, twin.observations, twin.calibration.climatology())


def one_step_exact(problem: Problem) -> Work:
    method = cg.OneStepCGDA(problem.linear, numerics="exact")
    return _filtering(method, problem.twin(4)[0], problem.prior)


def second_step_exact(problem: Problem) -> Work:
    method = cg.OneStepCGDA(problem.nonlinear, numerics="exact")
    return _filtering(method, problem.upper_layer(4), problem.lower_prior)


def true_flow(problem: Problem) -> Work:
    """A step of the solver, with the paper's tracers."""
    generator = torch.Generator(problem.device).manual_seed(0)
    solver = cg.QGSolver(problem.flow, problem.resolved, DT)
    start, first = solver.near_rest(generator), problem.twin(1)[0].values[0]
    mover = TracerSolver(problem.linear.tracers, problem.resolved, DT, start)

    def call() -> None:
        psi, positions = start, first
        for _ in range(40):
            psi, before = solver.step(psi), psi
            positions = mover.step(positions, before[0], psi[0], generator)

    return call, 40


def right_hand_side(problem: Problem) -> Work:
    """One of the four evaluations in a step of the solver."""
    psi = cg.QGSolver(problem.flow, problem.resolved, DT).near_rest(torch.Generator(problem.device))
    terms = QGTerms(problem.flow, problem.resolved, psi)
    linear = terms.propagator(DT)
    return lambda: [linear.mix(psi) + terms.nonlinear(psi) for _ in range(100)], 100


def numpy_one_step(problem: Problem) -> Work:
    model = baseline.FirstStep(problem.linear, DT)
    before, after = problem.twin(1)[0].values.view(2, -1, 2).double().numpy(force=True)
    return lambda: model.step(model.forcing, model.diffusion, before, after), 1


def numpy_second_step(problem: Problem) -> Work:
    model = baseline.SecondStep(problem.nonlinear, DT)
    before, after = baseline.whole_plane(problem.upper_layer(1).values)
    return lambda: model.step(np.zeros_like(before), model.diffusion, before, after), 1

"""The public API. Whatever is listed here keeps working in every later release."""

from cgfilter.core.covariance import (
    ConstantCovariance,
    DenseCovariance,
    PerModeCovariance,
    SharedCovariance,
)
from cgfilter.core.errors import CGFilterError, InputError, NumericalError
from cgfilter.core.filter import Filter, FilterState
from cgfilter.core.gaussian import Gaussian, GaussianMixture, Marginal
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Observations
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.experiments.problems.twin import Twin, simulate_twin
from cgfilter.filters.constant_covariance import ConstantCovarianceCGDA
from cgfilter.filters.multi_step import MultiStepCGDA
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.fitting.search import tune
from cgfilter.fitting.tuned import TunedFilter, Tuning
from cgfilter.flows.gauges import Gauges
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.solver import QGSolver
from cgfilter.flows.tracers import Tracers
from cgfilter.io.store.objects import load, save
from cgfilter.io.tracks.read import Tracks, read_tracks
from cgfilter.models.textbook import Dyad, Lorenz63
from cgfilter.ocean.currents import Currents, estimate_currents
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble import ExtendedFilter
from cgfilter.qg.nonlinear import NonlinearFilter
from cgfilter.qg.topography.parameters import ParameterEstimate, estimate_parameters
from cgfilter.qg.upper_layer import UpperLayerLSM

__all__ = [
    "CGFilterError",
    "Calibration",
    "ConditionalGaussianModel",
    "ConstantCovariance",
    "ConstantCovarianceCGDA",
    "Currents",
    "DenseCovariance",
    "Dyad",
    "Estimate",
    "ExtendedFilter",
    "Filter",
    "FilterState",
    "FullNoise",
    "Gauges",
    "Gaussian",
    "GaussianMixture",
    "InputError",
    "LinearEigenmodeLSM",
    "Lorenz63",
    "Marginal",
    "Modes",
    "MultiStepCGDA",
    "NonlinearFilter",
    "NumericalError",
    "Observations",
    "OneStepCGDA",
    "ParameterEstimate",
    "PerModeCovariance",
    "Posterior",
    "QGConditionalGaussian",
    "QGFlow",
    "QGSolver",
    "SharedCovariance",
    "Tracers",
    "Tracks",
    "TunedFilter",
    "Tuning",
    "Twin",
    "UpperLayerLSM",
    "estimate_currents",
    "estimate_parameters",
    "load",
    "read_tracks",
    "save",
    "simulate_twin",
    "tune",
]

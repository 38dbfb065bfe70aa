"""The public API. Whatever is listed here keeps working in every later release."""

from cgfilter.core.errors import CGFilterError, InputError, NumericalError
from cgfilter.core.filter import Filter
from cgfilter.core.filter_state import FilterState
from cgfilter.core.gaussian import Distribution, Gaussian, GaussianMixture
from cgfilter.core.kalman.covariance import (
    ConstantCovariance,
    DenseCovariance,
    PerModeCovariance,
    SharedCovariance,
)
from cgfilter.core.kalman.transition import Transition
from cgfilter.core.marginal import Marginal
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.core.noise import FullNoise
from cgfilter.core.observations import Observations, Step
from cgfilter.core.posterior import Estimate, Posterior
from cgfilter.core.storable import storable
from cgfilter.core.tensors import from_real, to_real
from cgfilter.evaluation.information import RelativeEntropy, relative_entropy
from cgfilter.experiments.estimate_flow import FlowEstimate, estimate_flow
from cgfilter.experiments.problems.twin import Twin, simulate_twin
from cgfilter.filters.constant_covariance import ConstantCovarianceCGDA
from cgfilter.filters.ensemble import EnsembleKalmanFilter
from cgfilter.filters.multi_step.method import MultiStepCGDA
from cgfilter.filters.one_step import OneStepCGDA
from cgfilter.filters.particle.method import ParticleCGDA
from cgfilter.fitting.layered.setup import Setup, calibrate
from cgfilter.fitting.likelihood import Fit, fit
from cgfilter.fitting.search import tune
from cgfilter.fitting.tuned import TunedFilter, Tuning
from cgfilter.flows.gauges import Gauges
from cgfilter.flows.instrument import Instrument
from cgfilter.flows.modes import Modes
from cgfilter.flows.qg import QGFlow
from cgfilter.flows.solver import QGSolver
from cgfilter.flows.tracers import Tracers
from cgfilter.io.store.objects import load, save
from cgfilter.io.tracks.read import read_tracks
from cgfilter.io.tracks.record import Tracks
from cgfilter.models.layered import LayeredModel
from cgfilter.models.lorenz96 import Lorenz96
from cgfilter.models.observing import simulate_observations
from cgfilter.models.shallow_water import ShallowWater
from cgfilter.models.textbook import Dyad, Lorenz63
from cgfilter.models.two_scale_lorenz96 import TwoScaleLorenz96
from cgfilter.ocean.currents import Currents, estimate_currents
from cgfilter.qg.calibration import Calibration
from cgfilter.qg.conditional import QGConditionalGaussian
from cgfilter.qg.eigenmode import LinearEigenmodeLSM
from cgfilter.qg.ensemble import EnsembleFilter
from cgfilter.qg.layered import LayeredQG
from cgfilter.qg.nonlinear import NonlinearFilter
from cgfilter.qg.topography.parameters import ParameterEstimate, estimate_parameters
from cgfilter.qg.upper_layer import UpperLayerLSM

ExtendedFilter = EnsembleFilter

__all__ = [
    "CGFilterError",
    "Calibration",
    "ConditionalGaussianModel",
    "ConstantCovariance",
    "ConstantCovarianceCGDA",
    "Currents",
    "DenseCovariance",
    "Distribution",
    "Dyad",
    "EnsembleFilter",
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedFilter",
    "Filter",
    "FilterState",
    "Fit",
    "FlowEstimate",
    "FullNoise",
    "Gauges",
    "Gaussian",
    "GaussianMixture",
    "InputError",
    "Instrument",
    "LayeredModel",
    "LayeredQG",
    "LinearEigenmodeLSM",
    "Lorenz63",
    "Lorenz96",
    "Marginal",
    "Modes",
    "MultiStepCGDA",
    "NonlinearFilter",
    "NumericalError",
    "Observations",
    "OneStepCGDA",
    "ParameterEstimate",
    "ParticleCGDA",
    "PerModeCovariance",
    "Posterior",
    "QGConditionalGaussian",
    "QGFlow",
    "QGSolver",
    "RelativeEntropy",
    "Setup",
    "ShallowWater",
    "SharedCovariance",
    "Step",
    "Tracers",
    "Tracks",
    "Transition",
    "TunedFilter",
    "Tuning",
    "Twin",
    "TwoScaleLorenz96",
    "UpperLayerLSM",
    "calibrate",
    "estimate_currents",
    "estimate_flow",
    "estimate_parameters",
    "fit",
    "from_real",
    "load",
    "read_tracks",
    "relative_entropy",
    "save",
    "simulate_observations",
    "simulate_twin",
    "storable",
    "to_real",
    "tune",
]

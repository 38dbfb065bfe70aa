"""A sea's covariance as a function of free numbers, which are 0 at the first guess."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from cgfilter.io.units import HOUR
from cgfilter.ocean.inputs.legs import BuoyLegs
from cgfilter.ocean.inputs.survey import Survey
from cgfilter.ocean.model.constants import FITTING, GUESSES, Guess
from cgfilter.ocean.model.covariance import SeaCovariance, Tails
from cgfilter.ocean.model.kinds import Kinds
from cgfilter.ocean.model.parts import Eddies, Oscillation, Part, Slip

_LEAST_SPEED = 1e-6  # m/s
_LEAST_EXTENT = 10.0  # metres
_SPACINGS = (1e-3, 0.5)  # of the extent: the least and the most that a spacing is taken as
_THINNING = 7  # every so many legs are enough for a median
_LOADING_UNIT = 3.0  # the loading that an offset of 1 gives, in the slip's own speed
_LOADINGS_APART = 0.3  # how far from 0 the loadings start, likewise
_WAVE_WIDTHS = ("inertial length", "semidiurnal length", "diurnal length", "local tide share")


class SeaSearch:
    """The `offsets` from first guesses that follow from the scales of the record itself.

    Args:
        area: The survey.
        legs: Those of its legs that are fitted.
        kinds: Their kinds of buoy.
        anomaly: (leg, 2): the part of their velocities that the covariance is to describe.
    """

    def __init__(self, area: Survey, legs: BuoyLegs, kinds: Kinds, anomaly: np.ndarray) -> None:
        self.offsets: dict[str, Tensor] = {}
        least = GUESSES.least_speed * float(np.sqrt(np.mean(legs.velocity**2)))
        self.speed = max(float(np.sqrt(np.mean(anomaly**2))), least, _LEAST_SPEED)
        """The unit of the guessed speeds, in m/s."""
        self._kinds, self._step = kinds, legs.step
        self._legs, self._buoys = len(legs), len(np.unique(legs.tracer))
        self._hour = HOUR * max(1.0, legs.step / GUESSES.usual_step)
        self._extent = max(float(np.sqrt(legs.middle.var(0).sum())), _LEAST_EXTENT)
        self._spacing = _spacing(legs, self._extent)
        self._coriolis = abs(float(area.coriolis(legs.middle.mean(0, keepdims=True))[0]))
        self._has_errors = legs.fix_errors is not None
        self.sea()  # makes every offset, so that an optimiser can take them
        self.freedom()

    def sea(self) -> SeaCovariance:
        """The covariance at the present offsets."""
        names = self._kinds.names
        scales = self._positive("kinds", 1.0, len(names))
        unknown_scale = scales.square().mean().sqrt()[None] if names else scales.new_ones(1)
        return SeaCovariance(
            parts=[*self._eddies(), *self._oscillations(), *self._slip()],
            own_speed=self._positive("own speed", GUESSES.own.speed * self.speed),
            own_time=self._positive("own time", GUESSES.own.hours * self._hour),
            noise=self._positive("noise", GUESSES.noise * self.speed),
            kinds=names,
            kind_scale=torch.cat([scales, unknown_scale]),
            tails=Tails(
                gain=GUESSES.least_tail_gain + self._positive("gain", GUESSES.tail_gain, 2),
                threshold=self._positive("threshold", GUESSES.tail_threshold, 2),
                locality=self._share("locality", GUESSES.tail_locality),
                power=self._share("power", GUESSES.tail_power),
                scale=self._positive("scale", 1.0),
            ),
            fix_scale=self._positive("fix scale", 1.0) if self._has_errors else 1.0,
        )

    def freedom(self) -> Tensor:
        """The degrees of freedom of the misses of hidden legs. Over 2, they have a variance."""
        return 2 + self._positive("freedom", GUESSES.freedom)

    def penalty(self) -> Tensor:
        """Minus the log of the offsets' Gaussian prior: one leg's share of it."""
        usual = max(FITTING.least_prior, FITTING.prior_legs / self._legs)
        shapes = [name for name in self.offsets if name in _WAVE_WIDTHS or "stretch" in name]
        weights = dict.fromkeys(shapes, max(usual, FITTING.shape_prior / self._buoys))
        terms = [weights.get(name, usual) * x.square().sum() for name, x in self.offsets.items()]
        return torch.stack(terms).sum()

    def _offset(self, name: str, *shape: int) -> Tensor:
        if name not in self.offsets:
            zeros = torch.zeros(shape, dtype=torch.float64, device="cpu")
            self.offsets[name] = zeros.requires_grad_()
        return self.offsets[name]

    def _positive(self, name: str, guess: float, *shape: int) -> Tensor:
        """guess exp(offset)"""
        return guess * self._offset(name, *shape).exp()

    def _share(self, name: str, guess: float) -> Tensor:
        """Between 0 and 1: the offset is added to the log-odds of `guess`."""
        return (self._offset(name) + math.log(guess / (1 - guess))).sigmoid()

    def _scales(
        self, name: str, guess: Guess, length: float
    ) -> tuple[str, Tensor, Tensor, Tensor, Tensor]:
        """The fields that every `Part` has."""
        return (
            name,
            self._positive(f"{name} speed", guess.speed * self.speed),
            self._positive(f"{name} length", length),
            self._positive(f"{name} time", guess.hours * self._hour),
            self._offset(f"{name} stretch", 2) / 2,  # about the log of the ratio of the axes
        )

    @property
    def _local_length(self) -> float:
        return max(self._extent, GUESSES.local_length * self._spacing)

    def _eddies(self) -> Iterator[Part]:
        extents, spacings = GUESSES.largest_eddy
        largest = max(extents * self._extent, spacings * self._spacing)
        lengths = np.geomspace(largest, GUESSES.finest_eddy * self._spacing, len(GUESSES.eddies))
        for (name, guess), length in zip(GUESSES.eddies, lengths.tolist(), strict=True):
            divergent = self._share(f"{name} divergent", GUESSES.divergent)
            yield Eddies(*self._scales(name, guess, length), divergent)

    def _oscillations(self) -> Iterator[Part]:
        """Those that the steps can follow: any other would only stand in for another part.

        Inertial motion and the main tide are wide, and each has a local part too, for what eddies
        and the sea floor make of it. With one length, that detail would shrink the whole wave.
        """
        wide = max(GUESSES.wave_length, self._local_length)
        local = GUESSES.local_wave * min(GUESSES.wave_length, self._local_length)
        if 0 < self._coriolis * self._step < math.pi:  # below the Nyquist frequency
            clockwise = torch.ones((), dtype=torch.float64, device="cpu")
            yield Oscillation(*self._scales("inertial", GUESSES.inertial, wide), clockwise, None)
            scales = self._scales("local_inertial", GUESSES.local_inertial, local)
            yield Oscillation(*scales, clockwise, None)
        for name, hours, guess in GUESSES.tides:
            if 2 * self._step >= hours * HOUR:  # past the Nyquist frequency
                continue
            rotary = self._offset(f"{name} rotary").tanh()
            frequency = 2 * math.pi / (hours * HOUR)
            tide = Oscillation(*self._scales(name, guess, wide), rotary, frequency)
            yield tide
            if name == "semidiurnal":
                yield replace(
                    tide,
                    name="local_semidiurnal",
                    speed=tide.speed * self._positive("local tide share", GUESSES.local_tide),
                    length=self._positive("local tide length", local),
                    stretch=self._offset("local tide stretch", 2) / 2,
                )

    def _slip(self) -> Iterator[Part]:
        kinds = self._kinds
        if not kinds.names:
            return
        shares = torch.tensor(kinds.shares, device="cpu")
        undrogued = torch.tensor(kinds.undrogued, device="cpu")
        # Equal loadings would have no gradient, so they start a little apart.
        apart = _LOADINGS_APART * torch.ones_like(shares).cumsum(0).cos()
        loading = _LOADING_UNIT * self._offset("loading", len(shares)) + apart
        own = None
        if undrogued.any():
            # The current is what drogued buoys follow, so their only kind would have no slip.
            free = self._positive("undrogued slip", GUESSES.undrogued_slip, len(shares))
            own = torch.where(undrogued, free, (1 - shares).clamp(min=0).sqrt())
        scales = self._scales("slip", GUESSES.slip, self._local_length)
        # The average drogued buoy is the current, so the loadings are centred on it.
        yield Slip(*scales, loading - loading @ shares, own)


def _spacing(legs: BuoyLegs, extent: float) -> float:
    """The usual distance to the third nearest buoy in the same step, within the record's scales."""
    steps_apart = legs.index * 100 * extent  # so that no other step is nearer
    at_once = KDTree(np.column_stack([legs.middle, steps_apart]))
    to_third, _ = at_once.query(at_once.data[::_THINNING], [4])  # the nearest is the leg itself
    least, most = _SPACINGS
    return float(np.clip(np.median(to_third), least * extent, most * extent))

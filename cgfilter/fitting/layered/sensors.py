"""Measuring how the observations depend on a layered model's coordinates."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cgfilter.core.tensors import like, seeded, to_real
from cgfilter.filters.layered.sensors import TracerSensor, ValueSensor, VelocityTable
from cgfilter.models.derived.basis import Basis
from cgfilter.models.derived.linear import secant
from cgfilter.models.derived.statistics import lifetimes, ridge
from cgfilter.models.observing import TracerObserver, ValueObserver, simulate_observations

_LEAST_ERROR = 1e-8  # of a value's variance, so that an exact value can be whitened
_TABLE_ERROR = 0.03  # of the velocity; what remains is measured with the legs' other errors
_TABLE_NUMBERS = 2**25
_PROBES = 64  # states, points, tracers or legs that a quantity is measured on
_POINTS_AT_ONCE = 512
_LONGEST_LEG = 256  # steps


def is_direct(observer: ValueObserver, states: Tensor) -> bool:
    """Whether the values are the leading entries of these states (row, size)."""
    values = observer(states)
    return values.dtype == states.dtype and torch.equal(values, states[:, : values.shape[1]])


def value_sensor(observer: ValueObserver, basis: Basis, states: Tensor, z: Tensor) -> ValueSensor:
    """From `states` (segment, step, size) and their coordinates. `observe` may be nonlinear."""
    seen = observer(states.flatten(0, 1))
    values, rows = to_real(seen).double(), z.flatten(0, 1)
    matrix = secant(basis, lambda state: to_real(observer(state))).double().T
    offset = values.mean(0)
    left = values - offset - rows @ matrix.T
    floor = _LEAST_ERROR * torch.where(values.var(0) > 0, values.var(0), 1.0)
    if bool((left.var(0) > floor).any()):
        correction = ridge(rows, left, [slice(None)])
        matrix, left = matrix + correction, left - rows @ correction.T
    unexplained = left.var(0) * lifetimes(left.unflatten(0, z.shape[:2])) + floor
    error = like(observer.error, values).expand(seen.shape[1]).clone()
    direct = is_direct(observer, states[0, :_PROBES])
    felt = matrix.any(0).nonzero()
    matrix = matrix[:, : int(felt.max()) + 1 if len(felt) else 1]
    return ValueSensor(matrix.contiguous(), offset, error, unexplained, direct)


def tracer_sensor(observer: TracerObserver, basis: Basis, trial: Tensor, dt: float) -> TracerSensor:
    """From tracers that are let loose on a stretch of the history, (time, size)."""
    table = _velocity_table(observer, basis, trial[:: -(-len(trial) // 8)])
    times = dt * torch.arange(len(trial), dtype=torch.float64, device="cpu")
    perfect = replace(observer, position_error=0.0, every=1)
    record = simulate_observations(observer.model, trial, times, observe=perfect, count=_PROBES)
    tracks, z = record.values.double(), basis.project(trial - basis.mean)

    def velocity(places: Tensor, index: int) -> Tensor:
        rows = table.at(places).double()
        return rows[:, :-1] @ z[index, : rows.shape[1] - 1] + rows[:, -1]

    longest = min(_LONGEST_LEG, len(trial) // 2)
    lengths, variances, memory = [2**n for n in range(longest.bit_length())], [], 1
    for steps in lengths:
        misses, starts, ends = [], [], []
        for end in range(steps, len(trial), -(-len(trial) // _PROBES)):
            leg = table.leg(tracks[end - steps], tracks[end])
            misses.append(leg / (steps * dt) - velocity(tracks[end] - leg / 2, end))
            starts.append(velocity(tracks[end - steps], end - steps))
            ends.append(velocity(tracks[end], end))
        variances.append(float(torch.cat(misses).square().mean()))
        correlation = torch.cosine_similarity(torch.cat(starts), torch.cat(ends), 0)
        memory = steps if memory >= steps // 2 and correlation > 1 / torch.e else memory
    logs = np.interp(np.log(np.arange(1, longest + 1)), np.log(lengths), np.log(variances))
    return TracerSensor(table, dt, observer.position_error, z.new_tensor(np.exp(logs)), memory)


def _velocity_table(observer: TracerObserver, basis: Basis, states: Tensor) -> VelocityTable:
    """On the coarsest grid that interpolates the velocity of these states well."""
    corner, extent = (like(side, basis.remainder) for side in (observer.corner, observer.extent))
    walled = observer.walled.to(corner.device)

    def tabulated(fields: Tensor, cells: int, less_mean: bool) -> VelocityTable:
        axis = torch.linspace(0, 1, cells + 1, dtype=torch.float64, device=corner.device)
        nodes = corner + extent * torch.cartesian_prod(*[axis] * len(extent)).view(-1, len(extent))
        parts = []
        for points in nodes.split(_POINTS_AT_ONCE):
            values = _velocities(observer, fields, observer.confined(points.flatten()))
            if less_mean:
                values[:, :-1] -= values[:, -1:]
            parts.append(values.float().reshape(len(points), -1))
        return VelocityTable(torch.cat(parts), cells, corner, extent, observer.periodic, walled)

    places = observer.scattered(_PROBES, basis.remainder, seeded(corner, "probes"))
    fields = basis.state(torch.cat([basis.identity(), 0 * basis.identity()[:1]]))
    probed = _velocities(observer, fields, places)
    felt = (probed[:, :-1] != probed[:, -1:]).any(0).nonzero()
    fields = torch.cat([fields[: int(felt.max()) + 1 if len(felt) else 1], fields[-1:]])
    truth, cells = _velocities(observer, states, places), 8
    while (cells * 3 // 2 + 1) ** len(extent) * len(extent) * len(fields) <= _TABLE_NUMBERS:
        if (
            tabulated(states, cells, False).at(places) - truth
        ).norm() <= _TABLE_ERROR * truth.norm():
            break
        cells = cells * 3 // 2
    return tabulated(fields, cells, True)


def _velocities(observer: TracerObserver, states: Tensor, places: Tensor) -> Tensor:
    """Of each state at the same `places` (observed,), as (observed, state)."""
    places = like(places, states)
    try:  # whatever depends on the places alone is then worked out once
        shared = torch.vmap(lambda state: observer.velocity(state, places), chunk_size=_PROBES)
        values: Tensor = shared(states)
    except (RuntimeError, ValueError, IndexError):  # not every function can be mapped
        values = torch.cat([observer.velocity(part, places) for part in states.split(_PROBES // 4)])
    return values.double().T.contiguous()

"""An assimilation problem: everything but the choice of filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import torch

from cgfilter.core.errors import InputError
from cgfilter.core.gaussian import Gaussian
from cgfilter.core.model import ConditionalGaussianModel
from cgfilter.evaluation.views import View
from cgfilter.experiments.problems.records import Record
from cgfilter.io.store.cache import Cache


@dataclass(frozen=True)
class CalibratedOptions:
    """The keys under `model` that choose among the calibrated flow models."""

    correlated_noise: bool = False
    closure: bool = True


@dataclass(frozen=True, eq=False)
class Training:
    """A twin of the problem that shares no time with it, for what is fitted by running a filter."""

    record: Callable[[], Record]
    key: dict[str, Any]
    """What that record and the models depend on."""
    cache: Cache | None = None
    """Where fits are kept. None for a model of the user's, whose code may change unseen."""

    def fitted(self, kind: str, key: dict[str, Any], fit: Callable[[Record], Any]) -> Any:
        """The tree that `fit` gives for the record, from the cache if it is there."""
        if self.cache is None:
            return fit(self.record())
        with torch.inference_mode():
            return self.cache.get(kind, {**self.key, **key}, lambda: fit(self.record()))


@dataclass(frozen=True, eq=False)
class Problem:
    """`model` explains the observations; `lower` are the models of the later steps."""

    view: View
    record: Record
    climatology: Gaussian
    model: ConditionalGaussianModel
    lower: Sequence[ConditionalGaussianModel]
    training: Training
    layer_sizes: Sequence[int] | None = None
    baseline_model: ConditionalGaussianModel | None = None
    """The model of the one-step baseline, where that is not `model`."""
    known: int = 0
    """How many leading entries of the state are the observations themselves."""
    built_in: bool = False
    """Whether the models are the package's flow models, which never need autograd."""
    notes: list[str] = field(default_factory=list)


def model_class(target: object) -> type[ConditionalGaussianModel]:
    """The class that `_target_` names. Nothing is called unless it is a model."""
    module, _, name = str(target).rpartition(".")
    try:
        found = getattr(import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import the model {target}: {error}. Give it as module.Class, with the module "
            "installed, in the current folder or on PYTHONPATH."
        ) from error
    if not (isinstance(found, type) and issubclass(found, ConditionalGaussianModel)):
        raise InputError(f"{target} is not a subclass of cgfilter.ConditionalGaussianModel.")
    return found

"""The text of `cgfilter --help`."""

import textwrap

from cgfilter.config.folder import options

_WIDTH = 98
_TEXT = """\
cgfilter recovers every layer of a turbulent flow, with its uncertainty, from surface tracers.

Usage: cgfilter [-m] [key=value ...]

Examples:
  cgfilter                                      a twin experiment on the paper's flow
  cgfilter filter=one_step flow.beta=40         another method, another flow
  cgfilter model=lorenz96                       a layered model, with every filter compared
  cgfilter model._target_=my.Model observe.what=top observe.error=0.5
                                                the same for your own equations
  cgfilter experiment=inspect observations.path=drifters.csv
                                                how that file is understood
  cgfilter observations.path=drifters.csv observations.holdout=8
  cgfilter -m filter.members=1,4,16 out=sweep   a sweep, in sweep/0, sweep/1, ...
  cgfilter experiment=gather experiment.path=sweep
                                                that sweep as a table and a plot
  cgfilter resume=runs/2025-01-31_12-00-00      continue a stopped run or sweep
  cgfilter experiment=paper                     every table and figure of the paper

Config groups:
{groups}

Common settings, each with its default first:
  radius=16  steps=2000  dt=0.002  seed=0  device=auto|cpu|cuda  initial=climatology|truth
  tracers.count=256  tracers.noise=0.1  tracers.convention=auto|physical|paper|reversed
  filter=multi_step  filter.members=16  filter.ensemble=96  filter.published=false

  out=DIR           where the results go, in place of a new folder in runs/

  --cfg job         print every setting
  --config-dir DIR  add your own config groups
  --hydra-help      Hydra's flags
  --version         the version
"""


def help_text() -> str:
    """The help, with the options that each config group has."""
    lines = []
    for group in ("filter", "numerics", "flow", "model", "experiment"):
        label = f"  {group:<12}"
        names = ", ".join(options(group))
        indent = " " * len(label)
        lines.append(textwrap.fill(names, _WIDTH, initial_indent=label, subsequent_indent=indent))
    return _TEXT.format(groups="\n".join(lines))

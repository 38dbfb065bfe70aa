"""The text of `cgfilter --help`."""

import textwrap
from pathlib import Path

_TEXT = """\
cgfilter recovers every layer of a turbulent flow, with its uncertainty, from surface tracers.

Usage: cgfilter [-m] [key=value ...]

Examples:
  cgfilter                                      a twin experiment at the paper's size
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

Common settings:
  radius=16  steps=2000  dt=0.002  seed=0  device=auto  initial=climatology|truth
  tracers.count=256  tracers.noise=0.1  tracers.convention=physical|paper
  filter.members=16  model.correlated_noise=true  out=DIR

  --cfg job         print every setting
  --config-dir DIR  add your own config groups
  --hydra-help      Hydra's flags
  --version         the version
"""


def help_text(conf: Path) -> str:
    """The help, with the options of each config group in `conf`."""
    lines = []
    for group in ("filter", "numerics", "flow", "model", "experiment"):
        options = ", ".join(sorted(path.stem for path in (conf / group).glob("[!_]*.yaml")))
        lines.append(
            textwrap.fill(options, 98, initial_indent=f"  {group:<12}", subsequent_indent=" " * 14)
        )
    return _TEXT.format(groups="\n".join(lines))

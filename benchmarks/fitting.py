"""How well and how fast `fit` recovers the textbook models: python benchmarks/fitting.py

Each fit starts from parameters that are all wrong by a random factor of up to two.
"""

import argparse
import time
from dataclasses import asdict

import torch

import cgfilter as cg

CASES = [(cg.Dyad(), [0.0], 0.01), (cg.Lorenz63(), [1.0, 25.0], 0.005)]


def main() -> None:
    """Print a row for each fit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--records", type=int, default=5)
    options, generator = parser.parse_args(), torch.Generator().manual_seed(0)
    torch.set_num_threads(1)
    for model, start, dt in CASES:
        prior, true = cg.Gaussian.diagonal(start, 1.0), asdict(model)
        times = torch.arange(options.steps + 1, dtype=torch.float64) * dt
        paths = model.simulate([1.0], prior.sample(options.records, generator), times, generator)[0]
        for values in paths.values.unbind(1):
            factors = 2 ** (2 * torch.rand(len(true), generator=generator) - 1)
            guess = type(model)(*(torch.tensor([*true.values()]) * factors).tolist())
            began = time.process_time()
            found = cg.fit(guess, cg.Observations(times, values), prior, progress=False)
            seconds, errors = time.process_time() - began, found.standard_errors or {}
            misses = [f"{(found.parameters[n] - true[n]) / e:+.1f}" for n, e in errors.items()]
            print(
                f"{type(model).__name__:9} {seconds:5.1f} s, {len(found.history)} evaluations, "
                f"converged: {found.converged}; misses in standard errors: {' '.join(misses)}",
                flush=True,
            )


if __name__ == "__main__":
    main()

"""The time and memory that reading takes: python benchmarks/read_tracks.py"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

READ = """
import sys, time, psutil, threading
from cgfilter.io.tracks.read import read_tracks
process, done = psutil.Process(), threading.Event()
sizes = [process.memory_info().rss]
def watch():
    while not done.wait(0.02):
        sizes.append(process.memory_info().rss)
threading.Thread(target=watch, daemon=True).start()
began = time.process_time()
fixes = len(read_tracks(sys.argv[1]))
print(f"{fixes:>10,} fixes {time.process_time() - began:5.1f} s {(max(sizes) - sizes[0]) >> 20} MB")
"""


def measure() -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as scratch:
        for count in (250_000, 1_000_000):
            generator = np.random.default_rng(0)
            times = pd.Timestamp("2023-04-24") + pd.to_timedelta(
                generator.permutation(count) * 7, "s"
            )
            lon, lat = generator.uniform(10, 20, (2, count)).round(5)
            fixes = pd.DataFrame(
                {"id": np.arange(count) % 500, "time": times, "lon": lon, "lat": lat}
            )
            fixes.to_csv(Path(scratch, "iso.csv"), index=False)
            fixes.to_csv(
                Path(scratch, "european.csv"), sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S"
            )
            fixes.to_parquet(Path(scratch, "tracks.parquet"))
            fixes.to_xarray().to_netcdf(Path(scratch, "tracks.nc"))
            for path in sorted(Path(scratch).iterdir()):
                print(f"{path.name:16}", end="", flush=True)
                subprocess.run([sys.executable, "-c", READ, str(path)], check=True)


if __name__ == "__main__":
    measure()

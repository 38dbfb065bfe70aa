"""Running a page's Python. As a script, it runs the README's three uses in the working folder."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]


def blocks(text, languages):
    return re.findall(rf"^```(?:{languages})\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def write_buoys():
    hour, buoy = (axis.ravel() for axis in np.mgrid[:12, :4])
    time = pd.Timestamp("2023-04-24T12:00") + pd.to_timedelta(hour, "h")
    lon, lat = 10 + buoy / 20 + hour / 100, 55 + np.sin(hour / 4 + buoy) / 50
    pd.DataFrame({"id": buoy, "time": time, "lon": lon, "lat": lat}).to_csv(
        "buoys.csv", index=False
    )


def run_python(text, title):
    """The names that its blocks define, and the values that they print."""
    write_buoys()
    names, printed = {"print": lambda *values: printed.extend(values)}, []
    exec(compile("\n".join(blocks(text, "python")), title, "exec"), names)
    return names, printed


if __name__ == "__main__":
    names, _ = run_python((ROOT / "README.md").read_text(encoding="utf-8"), "README.md")
    assert ROOT / "cgfilter" not in Path(names["cg"].__file__).parents, "This is the checkout."
    command = Path(sys.executable).with_name("cgfilter")
    for out, word in {"twin": "steps=100", "drifters": "observations.path=buoys.csv"}.items():
        subprocess.run([command, word, f"out={out}"], check=True)
        assert Path(out, "report.html").stat().st_size > 0

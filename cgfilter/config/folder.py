"""Where the package's own configuration files are."""

from pathlib import Path

CONF = next(
    folder
    for folder in (Path(__file__).parents[1] / "conf", Path(__file__).parents[2] / "conf")
    if (folder / "config.yaml").is_file()
)
"""Inside the installed package, or beside it in a checkout."""


def options(group: str) -> list[str]:
    """The names that `group=` can take."""
    return sorted(path.stem for path in (CONF / group).glob("[!_]*.yaml"))

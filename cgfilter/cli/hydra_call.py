"""Handing a command line to Hydra."""

import io
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, OmegaConf

from cgfilter.cli.arguments import Arguments
from cgfilter.cli.jobs import CONF
from cgfilter.io.store.folder import read_yaml_text

_PACKAGE = re.compile(r"(?:[ \t]*(?:#.*|%.*|---[ \t]*)?\n)*?[ \t]*#[ \t]*@package[ \t]+(\S+)")


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's own reader silently misses `# @package` after a byte-order mark, `---` or a comment.

    The name must be that of the base, or Hydra would refuse this as the reader of files.
    """

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.exists():
            raise ConfigLoadError(f"Config not found : {path}")
        text = read_yaml_text(path)
        stream = io.StringIO(text)
        stream.name = str(path)  # for the parser's messages
        return ConfigResult(
            config=OmegaConf.load(stream),
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header={"package": package[1] if (package := _PACKAGE.match(text)) else None},
        )


def call_hydra(arguments: Arguments, job: Callable[[DictConfig], Any], *overrides: str) -> None:
    """Run `job` under Hydra, which reads `sys.argv`, and let its errors through."""
    SourcesRegistry.instance().types[FileConfigSource.scheme()] = FileConfigSource
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = [Path(argv[0]).name, *arguments.flags, *arguments.words(), *overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(job)()
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]

"""Two Hydra plugins, through which it finds and reads configuration files."""

import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import ClassVar

from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.object_type import ObjectType
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, ListConfig, OmegaConf

from cgfilter.config.folder import CONF
from cgfilter.io.store.folder import read_yaml_text

# The line `# @package NAME`, after any blank lines, comments, directives and `---`.
_PACKAGE = re.compile(r"(?:[ \t]*(?:#.*|%.*|---[ \t]*)?\n)*?[ \t]*#[ \t]*@package[ \t]+(\S+)")


def load(path: Path) -> tuple[DictConfig | ListConfig, str | None]:
    """The contents of a file, and the package that its header names."""
    text = read_yaml_text(path)
    stream = io.StringIO(text)
    stream.name = str(path)  # for the parser's messages
    return OmegaConf.load(stream), package[1] if (package := _PACKAGE.match(text)) else None


def as_text(place: object) -> str:
    """An entry of the search path, with a folder handed to `TextSource`."""
    folder = str(place).removeprefix("file://")
    return folder if "://" in folder else f"{TextSource.scheme()}://{folder}"


class TextSource(ConfigSource):
    """A folder of YAML files, however an editor saved them.

    Hydra's own reader silently misses `# @package` after a byte-order mark, `---` or a comment.
    """

    screen: ClassVar[Callable[[Path, DictConfig | ListConfig], None] | None] = None
    """If set, it sees each file before Hydra does, and may refuse it."""

    @staticmethod
    def scheme() -> str:
        return "text"

    def _file(self, config_path: str) -> Path:
        return Path(self.path, config_path.removesuffix(".yaml") + ".yaml")

    def load_config(self, config_path: str) -> ConfigResult:
        config, package = load(self._file(config_path))
        if TextSource.screen:
            TextSource.screen(self._file(config_path), config)
        if isinstance(places := OmegaConf.select(config, "hydra.searchpath"), ListConfig):
            OmegaConf.update(config, "hydra.searchpath", [as_text(place) for place in places])
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        paths = list(Path(self.path, config_path).glob("[!.]*"))
        found = {
            ObjectType.GROUP: {path.name for path in paths if path.is_dir()},
            ObjectType.CONFIG: {path.stem for path in paths if path.suffix == ".yaml"},
        }
        return sorted(found[results_filter] if results_filter else set().union(*found.values()))


class SearchPath(SearchPathPlugin):
    """The folders of the command that is running. Hydra makes its plugins without arguments."""

    places: ClassVar[list[tuple[str, str]]] = []
    """Each folder's provider and path, first to last."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if self.places:  # Hydra's own defaults are replaced, whatever the primary config is
            search_path.prepend("cgfilter", as_text(CONF / "_hydra"))
        for provider, place in self.places:
            search_path.append(provider, as_text(place))

"""Handing a command line to Hydra."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from cgfilter.cli.arguments import CONFIG_DIR, CONFIG_NAME, CONFIG_PATH, Arguments
from cgfilter.cli.jobs import completed, store_defaults
from cgfilter.cli.sources import SearchPath, TextSource, as_text, load
from cgfilter.cli.trust import refuse_hydra_code, refuse_resolvers, stored_run
from cgfilter.config.filter import SECTION_DEFAULTS
from cgfilter.config.folder import CONF
from cgfilter.core.errors import InputError

_WHOLE_SECTIONS = ("flow", "model", "experiment")  # an option of these replaces a stored section


@contextmanager
def _configured(arguments: Arguments) -> Iterator[tuple[str, list[str]]]:
    """Set the search path, and yield the name of the primary config and the overrides."""
    store_defaults()
    for plugin in (TextSource, SearchPath):
        Plugins.instance().register(plugin)
    name = arguments.flag(*CONFIG_NAME) or "config"
    main, extra = arguments.flag(*CONFIG_PATH) or str(CONF), arguments.flag(*CONFIG_DIR)
    if extra and not Path(extra).is_dir():
        raise InputError(f"There is no folder {extra}, which --config-dir names.")
    if path := stored_run(arguments):  # as data: its folder stays off the search path
        name, main = "stored_run", str(CONF)
        ConfigStore.instance().store(name, _repeated(path, arguments))
    places = {"main": main, "command-line": extra, "cgfilter": str(CONF)}
    SearchPath.places = [(provider, place) for provider, place in places.items() if place]
    try:
        yield name, [_with_text_sources(word) for word in arguments.words()]
    finally:
        SearchPath.places = []


def _with_text_sources(word: str) -> str:
    if not word.startswith("hydra.searchpath=["):
        return word
    places = OverridesParser.create().parse_override(word).value()
    assert isinstance(places, list)
    return f"hydra.searchpath={[as_text(place) for place in places]}"


def _repeated(path: Path, arguments: Arguments) -> dict[str, object]:
    """A stored configuration as a primary config, under the options that `arguments` choose."""
    stored = OmegaConf.to_container(load(path)[0])
    if not isinstance(stored, dict) or "defaults" in stored:
        raise InputError(f"{path} is damaged, or was not written by cgfilter.")
    values = completed({str(key): value for key, value in stored.items()})
    refuse_resolvers(path, values)
    refuse_hydra_code(path, values.get("hydra", {}))
    groups = dict.fromkeys(
        key
        for key, value in arguments.overrides
        if key.isidentifier() and (CONF / key).is_dir() and not str(value).startswith("{")
    )
    if "filter" in groups and isinstance(section := values["filter"], dict):
        values["filter"] = {key: section[key] for key in SECTION_DEFAULTS}  # not a class's own keys
    kept = {
        key: value for key, value in values.items() if key not in groups.keys() & _WHOLE_SECTIONS
    }
    return {"defaults": ["settings", "_self_", *({group: None} for group in groups)], **kept}


@contextmanager
def composer(arguments: Arguments) -> Iterator[tuple[ConfigLoader, Callable[..., DictConfig]]]:
    """Hydra's loader, and a function that composes the arguments and further overrides.

    Nothing is run, and overrides that list several values are left out.
    """
    with _configured(arguments) as (name, words), hydra.initialize(None, "cgfilter", 1, "1.3"):
        loader = GlobalHydra.instance().config_loader()
        yield (
            loader,
            lambda *more: loader.load_configuration(name, [*words, *more], RunMode.MULTIRUN),
        )


def preview(arguments: Arguments) -> DictConfig:
    """What the jobs of a command have in common, with Hydra's own settings under `hydra`."""
    with composer(arguments) as (_, compose):
        return compose()


def chosen_folder(config: DictConfig, kind: str) -> str | None:
    """`out`, or else the folder that the user gave Hydra for this `kind`, run or sweep."""
    HydraConfig.instance().set_config(config)  # for ${hydra:...}
    if config.get("out") is not None:
        return str(config.out)
    return None if config.hydra[kind].dir == "." else config.hydra[kind].dir


def call_hydra(arguments: Arguments, job: Callable[[DictConfig], None], *overrides: str) -> None:
    """Run `job` under Hydra, which reads `sys.argv`, and let its errors through."""
    flags = arguments.flags_without(*CONFIG_PATH, *CONFIG_DIR, *CONFIG_NAME)
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _configured(arguments) as (name, words):
            sys.argv = [Path(argv[0]).name, *flags, *words, *overrides]
            hydra.main(None, name, version_base="1.3")(job)()
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]

"""The command that a sweep stores: writing it, reading it, and screening it before it is run."""

import json
from itertools import product
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, ListConfig, OmegaConf

from cgfilter.cli.arguments import CONFIG_DIR, CONFIG_NAME, CONFIG_PATH, MULTIRUN, Arguments
from cgfilter.cli.hydra_call import composer
from cgfilter.cli.sources import TextSource
from cgfilter.cli.trust import StoredFolder, refusal, refuse_hydra_code, refuse_resolvers
from cgfilter.core.errors import InputError
from cgfilter.io.store.folder import SWEEP

_FORMAT = 1


def write_command(folder: Path, arguments: Arguments) -> None:
    """Store what was typed, and where."""
    from cgfilter.io.store.archive import write_text  # loads PyTorch

    command = {"flags": arguments.flags, "overrides": arguments.overrides, "from": str(Path.cwd())}
    write_text(folder / SWEEP, json.dumps({"format": _FORMAT, **command}, indent=2) + "\n")


def read_command(folder: Path) -> tuple[Arguments, Path]:
    """What was typed, and where."""
    path = folder / SWEEP
    if not path.is_file():
        raise InputError(f"{folder} holds no sweep. To resume a single run, leave -m out.")
    try:
        command = json.loads(path.read_bytes())
        newer, origin = command["format"] > _FORMAT, Path(command["from"])
        words = [key if value is None else f"{key}={value}" for key, value in command["overrides"]]
        stored = Arguments.split([*command["flags"], *words])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged. Resume each job with resume=DIR/<number>.") from error
    if newer:
        raise InputError(f"{path} has format {command['format']}; upgrade cgfilter to open it.")
    return stored, origin


def screen(folder: Path, stored: Arguments, typed: Arguments) -> None:
    """Refuse what could run code in the `stored` command, unless it is `typed` again."""
    source, inside = folder / SWEEP, StoredFolder.around(folder).holds
    for flag in stored.flags_without(*MULTIRUN, *CONFIG_PATH, *CONFIG_DIR, *CONFIG_NAME):
        if flag not in typed.flags:
            raise refusal(source, flag)
    same_configs = True  # whether the stored flags name no config but those typed now
    for names in (CONFIG_PATH, CONFIG_DIR, CONFIG_NAME):
        if (place := stored.flag(*names)) != typed.flag(*names) and place:
            same_configs = False
            if "://" in place or (names != CONFIG_NAME and inside(place)):
                raise refusal(source, f"{names[0]} {place}")
    untyped = [word for word in stored.words() if word not in typed.words()]
    for word in untyped:
        _screen_override(source, word)
    if same_configs and not untyped:
        return

    def screen_file(path: Path, config: DictConfig | ListConfig) -> None:
        values = OmegaConf.to_container(config)
        hydra = values.get("hydra") if isinstance(values, dict) else None
        if inside(path) or (hydra and (not isinstance(hydra, dict) or "searchpath" in hydra)):
            raise refusal(source, str(path))
        for kind in ("run", "sweep"):  # never resolved, since the folder is known
            if hydra and isinstance(hydra.get(kind), dict):
                hydra[kind].pop("dir", None)
        refuse_resolvers(path, values)

    own = [pair for pair in typed.overrides if pair[0].lstrip("+").startswith("hydra.")]
    rest = Arguments(stored.flags, [pair for pair in stored.overrides if pair not in own])
    TextSource.screen = screen_file
    try:
        for config in job_configs(rest, folder):
            refuse_hydra_code(source, _hydra_settings(config))
    finally:
        TextSource.screen = None


def _screen_override(source: Path, word: str) -> None:
    refuse_resolvers(source, word)
    key = word.partition("=")[0].lstrip("+~")
    if key == "hydra" or (key.startswith("hydra") and ("_target_" in word or "searchpath" in key)):
        raise refusal(source, key)


def _hydra_settings(config: DictConfig) -> object:
    settings = OmegaConf.to_container(config.hydra)
    assert isinstance(settings, dict)
    for plugin in ("launcher", "sweeper"):  # as they would be instantiated
        if OmegaConf.is_config(node := config.hydra[plugin]):
            settings[plugin] = OmegaConf.to_container(node, resolve=True)
    return settings


def job_configs(arguments: Arguments, folder: Path) -> list[DictConfig]:
    """What the jobs share, and a configuration for each choice of the swept options and classes."""
    with composer(arguments) as (loader, compose):
        shared = compose("hydra.sweep.dir=.")
        params = [
            f"{key}={value}" for key, value in (shared.hydra.sweeper.get("params") or {}).items()
        ]
        if TextSource.screen:
            for word in params:
                _screen_override(folder / SWEEP, word)
        choices = {}
        for override in OverridesParser.create(loader).parse_overrides(params + arguments.words()):
            key, line = override.get_key_element(), str(override.input_line)
            names_class = "_target_" in line or "first" in line  # as filter.first may
            if names_class or loader.get_group_options(override.key_or_group):
                if override.is_sweep_override():
                    choices[key] = [f"{key}={value}" for value in override.sweep_string_iterator()]
                else:
                    choices[key] = [line] if line not in arguments.words() else []
        jobs = product(*filter(None, choices.values()))
        return [shared, *(compose("hydra.sweep.dir=.", *words) for words in jobs if words)]

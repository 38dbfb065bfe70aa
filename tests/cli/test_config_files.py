"""A user's own YAML, however an editor saved it."""

from pathlib import Path

import pytest
import yaml

from cgfilter.cli.main import main
from cgfilter.io.store.folder import config_text, read_config

TEXT = "# @package _global_\n# Mes réglages\nseed: 7\ncache: données\n"


def write(content):
    Path("mine/site").mkdir(parents=True)
    Path("mine/site/lab.yaml").write_bytes(content)
    return ["--config-dir", "mine", "+site=lab"]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_marks_encodings_and_line_ends_change_nothing(
    tmp_path, monkeypatch, capsys, encoding, newline
):
    monkeypatch.chdir(tmp_path)
    main([*write(("\ufeff" + TEXT.replace("\n", newline)).encode(encoding)), "--cfg", "job"])
    config = yaml.safe_load(capsys.readouterr().out)
    assert (config["seed"], config["cache"], "site" in config) == (7, "données", False)
    stored = "\ufeff" + config_text(config).replace("\n", newline)
    Path("config.yaml").write_bytes(stored.encode(encoding))
    assert read_config(tmp_path) == config


@pytest.mark.parametrize("head", ["---\n", "%YAML 1.1\n---\n", "# Our lab\n\n# @author A B\n"])
def test_the_package_line_may_follow_others(tmp_path, monkeypatch, capsys, head):
    monkeypatch.chdir(tmp_path)
    main([*write((head + TEXT).encode()), "--cfg", "job"])
    assert yaml.safe_load(capsys.readouterr().out)["seed"] == 7


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (TEXT.encode("cp1252"), "Save it as UTF-8"),
        ("seed: 7\n".encode("utf-16-le"), "Save it as UTF-8"),
        (b"seed: [7\n", "not valid YAML"),
        (b"seed: 7\nseed: 8\n", "duplicate key"),
    ],
)
def test_a_file_that_cannot_be_read_for_sure_is_named(command, content, expected):
    code, messages = command(*write(content))
    (line,) = messages.splitlines()
    assert (code, expected in line, "lab.yaml" in line) == (1, True, True)


def test_a_relative_config_path_starts_from_the_current_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("mine").mkdir()
    Path("mine/config.yaml").write_text("seed: 7\n")
    main(["--config-path=mine", "--cfg", "job"])
    assert yaml.safe_load(capsys.readouterr().out) == {"seed": 7}

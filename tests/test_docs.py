"""The examples of the README, the docs and the tutorials, and what the docs must mention."""

import re
import shlex

import nbformat
import pytest
import torch
import yaml
from examples import ROOT, blocks, run_python
from nbclient import NotebookClient
from omegaconf import OmegaConf

import cgfilter as cg
from cgfilter.cli.jobs import completed
from cgfilter.cli.main import main
from cgfilter.experiments.runner import check
from cgfilter.io.store.folder import leaves

PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


@pytest.mark.parametrize("page", sorted(name for name in PAGES if blocks(PAGES[name], "python")))
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, printed = run_python(PAGES[page], page)
    results = [value.mean for value in names.values() if isinstance(value, cg.Posterior)]
    results += [value for value in printed if isinstance(value, torch.Tensor)]
    assert all(value.isfinite().all() and value.abs().max() > 0 for value in results)
    used = set(re.findall(r"\bcg\.(\w+)", PAGES[page]))  # in the prose too
    assert used <= set(cg.__all__)


def commands():
    for text in PAGES.values():
        for line in "\n".join(blocks(text, "sh|bash")).replace("\\\n", "").splitlines():
            words = shlex.split(line, comments=True)
            if words[:1] == ["cgfilter"] and not {"--cfg", "--help"} & set(words):
                yield words[1:]


@pytest.mark.parametrize("words", sorted(commands()), ids=" ".join)
def test_a_command_has_valid_settings(words, capsys):
    """Most take minutes, so they are composed and checked; of a sweep, its first job."""
    if "-m" in words:
        words = [word.partition(",")[0] for word in words if word != "-m"]
    main([*words, "--cfg", "job"])
    config = yaml.safe_load(capsys.readouterr().out)
    check(config)
    settings = dict(leaves(config))
    for key, _, value in (word.lstrip("+").partition("=") for word in words if "=" in word):
        if key in settings or f"{key}.name" in settings:
            found = settings.get(key, settings.get(f"{key}.name"))
            assert found == value or found == OmegaConf.from_dotlist([f"a={value}"]).a, key
        else:
            assert key in ("flow", "model") or key.startswith("hydra"), key


def test_no_python_block_is_passed_over():
    """`blocks` finds only fences at the margin that say `python`, and only on `PAGES`."""
    for name, text in PAGES.items():
        fences = re.findall(r"^\s*?( *(?:```|~~~).*)", text, re.MULTILINE)
        assert set(fences[::2]) <= {"```python", "```sh", "```text", "```yaml"}, name
    for path in ROOT.glob("docs/api/*.md"):
        assert "```" not in path.read_text(encoding="utf-8"), path.name


def test_links_lead_somewhere():
    texts = {ROOT / ("" if name == "README.md" else "docs") / name: PAGES[name] for name in PAGES}
    for path in NOTEBOOKS:
        cells = nbformat.read(path, 4).cells
        texts[path] = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    for source, text in texts.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = source.parent / target if target else source
            assert path.exists(), (source.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
                assert slugs.count(anchor) == 1, (source.name, target, anchor)


def test_the_manual_and_the_source_name_only_files_that_exist():
    folders = ("cgfilter", "conf", "benchmarks", "tests")
    sources = [path for name in folders for path in (ROOT / name).rglob("*.py")]
    for name, text in PAGES.items():
        for module in set(re.findall(r"`([\w/]+\.py)`", text)) - {"my.py"}:
            assert any(path.as_posix().endswith(f"/{module}") for path in sources), (name, module)
    for path in [*sources, *ROOT.glob("conf/**/*.yaml")]:
        for page in re.findall(r"docs/([\w-]+\.md)", path.read_text(encoding="utf-8")):
            assert page in PAGES, (path, page)


def test_every_name_key_and_page_is_listed():
    reference = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/api/*.md"))
    assert set(cg.__all__) - set(re.findall(r"::: cgfilter\.(\w+)", reference)) == {
        "ExtendedFilter"
    }
    assert [page for page in PAGES if f"docs/{page}" not in PAGES["README.md"]] == ["README.md"]
    config = completed({}, stored=False)
    keys = [
        key
        for key, _ in leaves(config)
        if not key.startswith(("observations", "ocean", "filter.name", "numerics.name"))
    ]
    assert [key for key in keys if f"`{key}`" not in PAGES["configuration.md"]] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_tutorial_runs_and_is_stored_with_its_pictures(path, tmp_path, monkeypatch):
    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("CGFILTER_QUICK", "1")
    notebook = nbformat.read(path, 4)
    stored, code = pictures(), "\n".join(cell.source for cell in notebook.cells)
    assert not re.search(r"(from|import) cgfilter\.|\w\._(?!target_)[a-z]", code), (
        "It uses a private name."
    )
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures() == stored > 0
    assert path.stat().st_size < 500_000

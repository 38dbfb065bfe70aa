"""MkDocs hooks that bring the README, the tutorials and the stored figures into the site."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))


def on_config(config: MkDocsConfig) -> None:
    section = next(entry for entry in config.nav if "Tutorials" in entry)
    section["Tutorials"] = [f"tutorials/{path.stem}.md" for path in NOTEBOOKS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    contents = {"index.md": (ROOT / "README.md").read_bytes()}
    for path in NOTEBOOKS:
        text, resources = MarkdownExporter().from_filename(path, {"output_files_dir": path.stem})
        pictures = resources["outputs"]
        contents[f"tutorials/{path.stem}.md"] = text.encode()
        contents |= {f"tutorials/{name}": picture for name, picture in pictures.items()}
    for path in ROOT.glob("runs/paper/figures/*"):
        contents[path.relative_to(ROOT).as_posix()] = path.read_bytes()
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository, where docs/ is one folder among several."""
    name = page.file.src_uri
    if name == "index.md":
        markdown = markdown.replace("](docs/", "](")
    elif name.startswith("tutorials/"):
        markdown = markdown.replace("](../docs/", "](../")
    elif "/" not in name:
        markdown = markdown.replace("](../", "](").replace("](README.md", "](index.md")
    return re.sub(r"(\]\([^):]*)\.ipynb", r"\1.md", markdown)

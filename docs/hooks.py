"""For MkDocs. The pages are written to be read in the repository, and link to files all over it."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

DOCS = Path(__file__).resolve().parent
PAGES_OUTSIDE = {
    DOCS.parent / "README.md": "index.md",
    DOCS.parent / "CONTRIBUTING.md": "contributing.md",
    DOCS.parent / "CHANGELOG.md": "changelog.md",
}
TUTORIAL = DOCS / "tutorial.ipynb"
LINK = re.compile(r"(?<=\]\()(?!http)[^)#]+")


def place_in_site(source: Path) -> str:
    if source == TUTORIAL:
        return "tutorial.md"
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    return PAGES_OUTSIDE.get(source, f"files/{source.name}.txt")


def tutorial_files(config: MkDocsConfig) -> list[File]:
    """The notebook with the outputs that it holds, as a page and its pictures."""
    page, resources = MarkdownExporter().from_filename(str(TUTORIAL), {"unique_key": "tutorial"})
    contents = {"tutorial.md": page} | resources["outputs"]
    return [File.generated(config, name, content=content) for name, content in contents.items()]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for file in tutorial_files(config):
        files.append(file)
    outside = set(PAGES_OUTSIDE)
    for page in [*PAGES_OUTSIDE, *DOCS.rglob("*.md")]:
        linked = {(page.parent / link).resolve() for link in LINK.findall(page.read_text("utf-8"))}
        outside |= {path for path in linked if path.is_file() and not path.is_relative_to(DOCS)}
    for source in sorted(outside):
        files.append(File.generated(config, place_in_site(source), abs_src_path=str(source)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = Path(page.file.abs_src_path or TUTORIAL).parent
    site_folder = Path(page.file.src_uri).parent

    def relinked(link: re.Match[str]) -> str:
        target = place_in_site((folder / link[0]).resolve())
        return Path(os.path.relpath(target, site_folder)).as_posix()

    # A second word after a block's language tells the tests where to run it.
    return re.sub(r"^(```\w+) \w+$", r"\1", LINK.sub(relinked, markdown), flags=re.M)

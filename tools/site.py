"""MkDocs hooks. The pages link to files outside docs/, as a checkout has them, so the site gets those as pages too."""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
FRONT_PAGES = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}

_LINK = re.compile(r'(\]\(|<img src=")(?!https?:|#)([^)#"]+)')
_LANGUAGES = {".py": "python", ".toml": "toml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {DOCS / file.src_uri: file.src_uri for file in files.documentation_pages()} | FRONT_PAGES
    outside: set[Path] = set()
    for path, place in pages.items():
        text = _relinked(path, outside)
        if old := files.get_file_from_path(place):
            files.remove(old)
        files.append(File.generated(config, place, content=text))
    for path in sorted(outside):
        content: str | bytes = path.read_bytes()
        if language := _LANGUAGES.get(path.suffix):
            content = f"# {path.relative_to(ROOT)}\n\n````{language}\n{path.read_text()}````\n"
        files.append(File.generated(config, _place(path), content=content, inclusion=InclusionLevel.NOT_IN_NAV))
    return files


def _relinked(page: Path, outside: set[Path]) -> str:
    """The page with its links as the site has them. The files that the site still lacks are added to `outside`."""

    def link(found: re.Match[str]) -> str:
        target = (page.parent / found[2]).resolve()
        if not target.is_relative_to(DOCS) and target not in FRONT_PAGES:
            outside.add(target)
        return found[1] + Path(os.path.relpath(_place(target), Path(_place(page)).parent)).as_posix()

    # Every other part is a block of code.
    parts = re.split(r"(^```.*?^```)", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    return "".join(part if index % 2 else _LINK.sub(link, part) for index, part in enumerate(parts))


def _place(path: Path) -> str:
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return FRONT_PAGES.get(path) or f"source/{path.relative_to(ROOT).as_posix()}{'.md' * (path.suffix in _LANGUAGES)}"

"""Run the gallery's examples, and keep their pictures in the manual: `python -m tools.gallery [NAME]...`."""

import ast
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples/gallery").glob("*.py"))
PICTURES = ROOT / "docs/gallery"

_FILM_WIDTH = 768  # a film is stored small, and the browser enlarges it
_COLOURS = 128  # a palette makes a PNG a third of the size


def picture_of(example: Path, folder: Path = PICTURES) -> Path:
    """An example writes one picture, under its own name."""
    film = folder / f"{example.stem}.gif"
    return film if film.exists() else film.with_suffix(".png")


def page() -> Iterator[str]:
    """The paragraphs of docs/gallery.md, from the examples' docstrings."""
    yield "# Gallery"
    yield "Each example is one file, which writes its picture into the working folder. The tests run them all."
    for example in EXAMPLES:
        title, _, text = (ast.get_docstring(ast.parse(example.read_text())) or "").partition("\n\n")
        picture = picture_of(example)
        width = f' width="{_FILM_WIDTH}"' * (picture.suffix == ".gif")
        yield from (f"## {title}", text, f'<img src="gallery/{picture.name}"{width} alt="{title}">')
        yield f"[{example.name}](../examples/gallery/{example.name})"


def draw(example: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, example], cwd=folder, check=True)
        made = picture_of(example, Path(folder))
        if made.suffix == ".gif":
            shutil.copy(made, PICTURES)
        else:
            with Image.open(made) as picture:
                small = picture.convert("RGB").quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=2)
            small.save(PICTURES / made.name, optimize=True)


if __name__ == "__main__":
    known = {example.stem: example for example in EXAMPLES}
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown: {', '.join(sorted(unknown))}; the examples are {', '.join(known)}")
    for name in sys.argv[1:] or known:
        draw(known[name])

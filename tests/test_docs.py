"""The manual is current and short, its examples run as typed, and its links lead somewhere."""

import dataclasses
import inspect
import json
import pydoc
import re
import runpy
import shlex
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import matplotlib
import numpy as np
import PIL.Image
import pytest
import typer.main

import recon_server
import recon_server.cli
import scanner_sim
import scanner_sim.cli
from protocol.support.commands import assignments
from recon_server.recipe import Recipe
from recon_server.weights import WeightStore
from scanner_sim.requests import settings_of
from tests.support import ROOT, Server, coil_images, environment, run, to_kspace
from tools import gallery, reference

README, TUTORIAL = ROOT / "README.md", ROOT / "docs/tutorial.md"
MANUAL = [README, ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = sorted((ROOT / "docs/reference").glob("*.md"))
PAGES = MANUAL + REFERENCE
PROGRAMS = {"scanner-sim": scanner_sim.cli.main, "recon-server": recon_server.cli.main}
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PUBLIC = [getattr(package, name) for package in (scanner_sim, recon_server) for name in package.__all__]


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def runnable_blocks(page):
    languages = ("python", "sh") if page in MANUAL else ("python",)
    return [(language, text) for language, text in BLOCK.findall(page.read_text()) if language in languages]


def links(page):
    found = re.findall(r'(?:\]\(|<img src=")(?!http)([^)#"]*)#?([^)"]*)', BLOCK.sub("", page.read_text()))
    return [((page.parent / path).resolve() if path else page, anchor) for path, anchor in found]


class Reader:
    """Types a page into a folder. Fixed ports become free ones, and the installation is taken as done."""

    def __init__(self, folder, stack, shared_server=None):
        self.folder, self.stack, self.shared_server = folder, stack, shared_server
        self.addresses, self.outputs = {}, []
        (folder / "examples").symlink_to(ROOT / "examples")

    def follow(self, page):
        blocks = runnable_blocks(page)
        session = [text for language, text in blocks if language == "python" and not re.match(r"# \w+\.py\n", text)]
        for language, text in blocks:
            if language == "sh":
                for line in text.splitlines():
                    self.type(*shlex.split(line, comments=True))
            elif text not in session:
                with (self.folder / text.split()[1]).open("a") as file:
                    file.write(text)
            elif text == session[-1]:
                (self.folder / "session.py").write_text("\n".join(session))
                self.type("python", "session.py")

    def type(self, program, *arguments):
        if program in ("python3", ".", "pip", "cd") or arguments[0] == "console":
            return
        if program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text()
        elif arguments[-1] == "&":
            self.serve(arguments[1:-1])
        elif program == "kill":
            self.stack.close()
        else:
            done = self.spinwire(program, arguments) if program in PROGRAMS else self.python(program, arguments)
            assert done.returncode == 0, done.stdout + done.stderr
            # On a busy machine, a scan at real pace rightly warns that it fell behind.
            assert "real" in arguments or ("warning" in done.stderr) == ("fft" in arguments), done.stderr
            self.outputs.append(done.stdout + done.stderr)

    def serve(self, arguments):
        words = [self.folder / word if word.endswith(".py") else word.replace(":9002", ":0") for word in arguments]
        server = self.stack.enter_context(Server(*words))
        self.addresses = {"mrd://127.0.0.1:9002": server.mrd, "tcp://127.0.0.1:5555": server.address}

    def spinwire(self, program, arguments):
        words = [self.addresses.get(word, word) for word in arguments]
        if self.shared_server and words[0] in ("scan", "replay") and not {"--server", "--plugin"} & set(words):
            words += ["--server", self.shared_server]
        return run(program.replace("-", "_"), *words, cwd=self.folder)

    def python(self, program, arguments):
        # The plug-in is named outright, so that it loads whether or not the project is installed.
        runner = {"python": [], "pytest": ["-m", "pytest", "-p", "scanner_sim.pytest_plugin"]}[program]
        alone = environment() | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
        command = [sys.executable, *runner, *arguments]
        return subprocess.run(command, cwd=self.folder, env=alone, capture_output=True, text=True)


def test_the_tutorial_does_what_it_says(tmp_path):
    with ExitStack() as stack:
        (reader := Reader(tmp_path, stack)).follow(TUTORIAL)
    first, unfolded, _, _, _, compared, chained, resumed, checked, filmed = reader.outputs
    (promised,) = (text for language, text in BLOCK.findall(TUTORIAL.read_text()) if language == "text")
    assert set(promised.splitlines()) <= set(first.splitlines())
    assert "algorithm pruno" in unfolded
    fft, grappa, sparse = (float(line.split()[1]) for line in compared.splitlines()[1:])
    assert fft > grappa > sparse
    assert "algorithm grappa+low-pass" in chained
    assert "resuming" in resumed
    assert "20 of 64 x 64" in resumed
    assert "3 passed, 0 failed" in checked
    assert "algorithm temporal" in filmed
    with PIL.Image.open(tmp_path / "heart.gif") as film:
        assert film.n_frames == 25


@each_page([page for page in PAGES if page != TUTORIAL and runnable_blocks(page)])
def test_a_page_works_as_typed(page, server, tmp_path):
    with ExitStack() as stack:
        (reader := Reader(tmp_path, stack, server.address)).follow(page)
    assert reader.outputs
    if page.name == "writing-an-algorithm.md":
        assert len(list(tmp_path.glob("steps*.nii.gz"))) == 2  # the images, and their deviation


def test_the_demo(tmp_path):
    assert "$(BIN)/scanner-sim demo\n" in (ROOT / "Makefile").read_text()
    assert "pruno" in run("scanner_sim", "demo", cwd=tmp_path).stdout
    assert (tmp_path / "demo/demo.png").stat().st_size > 50_000
    with PIL.Image.open(tmp_path / "demo/heart.gif") as film:
        assert (film.n_frames, film.width) == (46, 2 * film.height)


@each_page(PAGES)
def test_commands_that_are_not_run_name_only_what_exists(page):
    for line in re.findall(r"^ *((?:scanner-sim|recon-server) [^$\n]*)$", page.read_text(), re.MULTILINE):
        program, name, *arguments = shlex.split(line.removesuffix("&"), comments=True)
        given = typer.main.get_command(PROGRAMS[program]).commands[name].make_context(name, arguments).params
        if name in ("scan", "replay"):
            sequence = given.get("sequence", "replay")
            options = settings_of("pulseq" if sequence.endswith(".seq") else sequence)
            assert set(assignments(given["settings"], "-s")) <= set(options.model_fields), line
            if not (given["server"] or given["plugins"]):
                Recipe.parse(given["algorithm"] or "auto", assignments(given["parameters"], "-p"), WeightStore())


@pytest.mark.parametrize("example", gallery.EXAMPLES, ids=lambda example: example.stem)
def test_an_example_draws_the_gallery_s_picture(example, server, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    for name in "scan", "replay":
        monkeypatch.setitem(vars(scanner_sim), name, partial(getattr(scanner_sim, name), server=server.address))
    runpy.run_path(str(example))
    with (
        PIL.Image.open(gallery.picture_of(example, tmp_path)) as made,
        PIL.Image.open(gallery.picture_of(example)) as kept,
    ):
        assert (made.size, made.n_frames) == (kept.size, kept.n_frames)
        new, old = (np.asarray(each.convert("RGB").reduce(4), float) for each in (made, kept))
    assert np.percentile(np.abs(new - old), 99) < 12, "if the new picture is right, run `make gallery`"


def test_the_generated_pages_are_current():
    stale = [path.name for path, text in reference.pages().items() if path.read_text() != text]
    assert not stale, "run `make reference`"


def described(kind):
    return sorted(", ".join(re.findall(r"^    (\w[\w, ]*): ", inspect.getdoc(kind), re.MULTILINE)).split(", "))


@pytest.mark.parametrize("kind", [*filter(dataclasses.is_dataclass, PUBLIC)], ids=lambda kind: kind.__name__)
def test_every_public_field_is_described(kind):
    assert described(kind) == sorted(field.name for field in dataclasses.fields(kind) if field.name[0] != "_")


def test_every_attribute_of_a_result_is_described(server):
    raw = scanner_sim.acquire(matrix=16)
    for result in raw, scanner_sim.replay(raw, server=server.address), recon_server.reconstruct(raw.kspace[0]):
        assert described(type(result)) == [name for name in dir(result) if name[0] != "_" and name != "summary"]


def test_help_is_not_buried_in_types():
    assert not [item for item in PUBLIC if "numpy._typing" in pydoc.render_doc(item, renderer=pydoc.plaintext)]


def test_auto_s_rule_for_irregular_lines_is_as_stated():
    percent = int(re.search(r"over (\d+) % of the lines \| `pruno`", (ROOT / "docs/algorithms.md").read_text())[1])
    gaps = [*range(2, 38, 3), *range(62, 98, 3)]
    for lines, expected in (percent + 2, "pruno"), (percent - 2, "sparse"):
        kspace = to_kspace(coil_images((100, 24), coils=4))
        kspace[:, gaps[: 100 - lines]] = 0
        assert recon_server.reconstruct(kspace).algorithm == expected


def test_the_readme_s_ratios_follow_from_the_benchmarks_times():
    row = r"^\| `(\w+)` \| [\d.]+ \| ([\d.]+) s \| .+? \| [\d.]+ \| ([\d.]+) s \|"
    times = re.findall(row, (ROOT / "docs/reference/benchmarks.md").read_text(), re.MULTILINE)
    stated = re.findall(r"^\| `(\w+)` \| [\d.]+ \| (\d+) times faster", README.read_text(), re.MULTILINE)
    assert len(stated) >= 4
    for method, ratio in stated:
        ours, theirs = next((ours, theirs) for name, ours, theirs in times if name == method)
        assert int(ratio) == pytest.approx(float(theirs) / float(ours), rel=0.1), method


@each_page(PAGES)
def test_a_page_names_no_commit(page):
    prose = re.sub(r"\]\(http[^)]*\)", "", BLOCK.sub("", page.read_text()))
    assert not [release.name for release in (ROOT / "tests/releases").glob("*/") if release.name in prose]


def test_the_manual_is_short():
    assert sum(len(page.read_text().split()) for page in MANUAL) <= 14_000


@each_page(PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.is_file(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", BLOCK.sub("", target.read_text()), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
    contents = ROOT / "docs/reference/README.md"
    assert page == README or page in dict(links(README) + links(contents))


@each_page(PAGES)
def test_a_table_s_rows_have_equally_many_cells(page):
    for table in re.findall(r"(?:^\|.*\n)+", BLOCK.sub("", page.read_text()), re.MULTILINE):
        assert len({row.replace(r"\|", "").count("|") for row in table.splitlines()}) == 1, table


def test_pages_that_the_code_names_exist():
    sources = [path for top in ROOT.iterdir() if top.name[0] != "." for path in top.rglob("*.py")]
    named = {name for path in sources for name in re.findall(r"\bdocs/[\w/-]+\.\w+", path.read_text())}
    assert len(named) > 5
    assert not [name for name in named if not (ROOT / name).exists()]


def test_the_site_is_searchable_and_loads_nothing_from_other_hosts(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    entries = json.loads((tmp_path / "search/search_index.json").read_text())["docs"]
    found = {Path(entry["location"].partition("#")[0]).stem for entry in entries if "shim_error_hz" in entry["text"]}
    assert {"settings", "signal-model", "off_resonance.py"} <= found
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r"""<(?!a )\w+ [^>]*\b(?:src|href)=["']?(?:https?:)?//""", page.read_text()), page
    assert not [sheet for sheet in tmp_path.rglob("*.css") if re.search(r"url\(\W?http|@import", sheet.read_text())]

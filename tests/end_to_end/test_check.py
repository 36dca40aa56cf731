"""`scanner-sim check` as its users run it."""

import base64
import io
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from PIL import Image
from typer.testing import CliRunner

from scanner_sim.cli import main
from scanner_sim.conformance.cases import CASES, ON_REQUEST
from tests.ismrmrd_server import Session, serving
from tests.support import ROOT, free_port, run

MARKUP = '<script>alert(1)</script><img src="x"> & ]]> [/bold]'
PLUGIN = """
from recon_server import Algorithm, Estimate

MINE = Algorithm("mine", "Zero filling", lambda first, parameters: lambda frame: Estimate(kspace=frame.kspace))
"""


def check(*arguments):
    return CliRunner().invoke(main, ["check", *map(str, arguments)], catch_exceptions=False)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


class TalksAndRefusesOddSizes(Session):
    def send(self, pixels, line):
        self.say(f"{'ERROR' if len(pixels) % 2 else 'WARNING'} é \x1b[2J\x00 {MARKUP}")
        super().send(pixels, line)


def test_a_passing_check_exits_with_0(server):
    done = run("scanner_sim", "check", "--server", server.address, "-a", "fft", "--case", "Odd_Size,orientation")
    assert done.returncode == 0
    assert [line.split()[:2] for line in done.stdout.splitlines()[1:3]] == [
        ["orientation", "pass"],
        ["odd-size", "pass"],
    ]
    assert done.stdout.endswith("2 passed, 0 failed\n")


def test_without_a_server_one_is_started_with_the_plugin_and_all_adds_the_cases_on_request(tmp_path):
    (tmp_path / "own.py").write_text(PLUGIN)
    skipped = "acceleration,separate-reference,latency"
    done = run("scanner_sim", "check", "--plugin", tmp_path / "own.py", "-a", "mine", "--all", "--skip", skipped)
    assert done.returncode == 0
    assert done.stdout.endswith(f"{len(CASES + ON_REQUEST) - 3} passed, 0 failed\n")


def test_the_reports_hold_the_verdicts_and_keep_a_servers_text_as_text(tmp_path):
    junit, html = tmp_path / "check.xml", tmp_path / "check.html"
    with serving(TalksAndRefusesOddSizes) as address:
        done = check(
            "--server", address, "--case", "odd-size", "--case", "slice-order", "--junit", junit, "--html", html
        )
    assert done.exit_code == 1
    assert MARKUP in done.stdout
    assert "\x1b" not in done.stdout

    suite = ElementTree.parse(junit).find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("2", "1")
    assert MARKUP in suite.find("testcase[@name='odd-size']/failure[@type='no image']").text
    assert MARKUP in suite.findtext("testcase[@name='slice-order']/system-out")

    page = Page(html)
    assert page.text.count(MARKUP) == 2
    assert "é" in page.text
    assert not page.tags & {"script", "link"}
    pictures = [link.removeprefix("data:image/png;base64,") for link in page.links if not link.startswith("#")]
    assert [Image.open(io.BytesIO(base64.b64decode(picture))).format for picture in pictures] == ["PNG"] * 3


@pytest.mark.parametrize("scheme", ["tcp", "mrd"])
def test_an_absent_server_fails_every_case(scheme, tmp_path):
    address = f"{scheme}://127.0.0.1:{free_port()}"
    done = check("--server", address, "--skip", "latency", "--junit", tmp_path / "check.xml")
    assert done.exit_code == 1
    assert f"reconstruction server at {address}" in done.stdout
    assert len(ElementTree.parse(tmp_path / "check.xml").findall(".//failure")) == len(CASES) - 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--case", "latancy"], "did you mean 'latency'"),
        (["--case", "latency", "--skip", "latency"], "no case"),
        (["-a", "grapa"], "did you mean 'grappa'"),
        (["-p", "witen=0"], "did you mean 'whiten'"),
        (["--timeout", "0"], "--timeout"),
        (["--max-latency", "nan"], "--max-latency"),
        (["--server", "localhost"], "mrd://HOST:PORT"),
        (["--server", ""], "name the server"),
        (["--plugin", "old.html"], "--plugin"),
        (["--html", "old.html"], "--force"),
        (["--html", ".", "--force"], "folder"),
        (["--html", "both", "--junit", "both"], "both reports"),
    ],
)
def test_bad_usage_exits_with_2(server, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.html").touch()
    done = check("--server", server.mrd, *arguments)
    assert done.exit_code == 2
    assert message in done.stderr


def test_every_case_is_listed_and_documented():
    listed, manual = check("--list").stdout, (ROOT / "docs/reference/conformance.md").read_text()
    for case in CASES + ON_REQUEST:
        assert case.name in listed
        assert f"| `{case.name}` |" in manual

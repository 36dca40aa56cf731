"""docker-compose.yml without Docker: its form, and its services' commands as local processes."""

import re
import shlex
import subprocess
import sys
from contextlib import ExitStack

import pytest
import yaml

from tests.support import ROOT, command, environment, free_port, wait_until

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_the_file_follows_the_compose_specification():
    subprocess.run(
        command("check_jsonschema", "--builtin-schema", "compose-spec", ROOT / "docker-compose.yml"), check=True
    )


def test_services_are_unprivileged_and_publish_on_loopback_only():
    assert {"recon", "scanner"} == {name for name, service in SERVICES.items() if "profiles" not in service}
    assert re.search(r"^USER (?!root)\w+$", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    for service in SERVICES.values():
        assert service["user"] not in ("0", "root")
        assert set(service.get("depends_on", ())) <= set(SERVICES)
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))


@pytest.mark.parametrize(
    ("background", "scanner", "picture"),
    [(["recon"], "scanner", "scan.png"), (["scheduler", "worker", "cluster-recon"], "cluster-scanner", "scan.gif")],
)
def test_the_services_commands_work_together(tmp_path, background, scanner, picture):
    ports = {port: str(free_port()) for port in ("5555", "5556", "8786", "9002", "9090")}

    def local(words):
        """Every host becomes loopback, and every port a free one."""
        text = re.sub(rf"0\.0\.0\.0|(?<=//)({'|'.join(SERVICES)})(?=:)", "127.0.0.1", shlex.join(words))
        program, *arguments = shlex.split(re.sub("|".join(ports), lambda port: ports[port[0]], text))
        return [sys.executable, *arguments] if program == "python" else command(program.replace("-", "_"), *arguments)

    options = {"cwd": tmp_path, "env": environment() | {"no_proxy": "127.0.0.1"}}
    with ExitStack() as stack:
        for name in background:
            words = local(SERVICES[name]["command"]) + ["--no-nanny", "--host", "127.0.0.1"] * (name == "worker")
            process = stack.enter_context(subprocess.Popen(words, **options))
            stack.callback(process.kill)
        probe = local(SERVICES[background[-1]]["healthcheck"]["test"][1:])
        wait_until(lambda: subprocess.run(probe, capture_output=True, **options).returncode == 0, 90)
        subprocess.run(local(SERVICES[scanner]["command"]), check=True, timeout=120, **options)
    assert (tmp_path / picture).stat().st_size > 1000

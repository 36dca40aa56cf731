import stat

import pytest

import scanner_sim
from scanner_sim import InputError, ScanError
from tests.support import Server, run

SMALL = {"matrix": 32, "coils": 2}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("server", "allowed/console.1", "stranger"):
        assert run("recon_server", "keygen", folder / name).returncode == 0
    return folder


@pytest.fixture(scope="module")
def secured(keys):
    with Server("--key", keys / "server.key_secret", "--clients", keys / "allowed") as running:
        yield running


def test_secret_keys_are_private_and_never_overwritten(keys):
    assert stat.S_IMODE((keys / "server.key_secret").stat().st_mode) == 0o600
    assert "secret-key" not in (keys / "server.key").read_text()
    assert run("recon_server", "keygen", keys / "server").returncode == 2


def test_a_listed_client_is_served_and_can_resume(secured, keys):
    own = {"key": keys / "allowed/console.1.key_secret", "server_key": keys / "server.key"}
    assert scanner_sim.scan(**SMALL, **own, server=secured.address, faults={"disconnect": 20}).nrmse < 0.05


@pytest.mark.parametrize(
    ("key", "server_key", "cause"),
    [
        (None, None, "needs --key"),
        ("stranger.key_secret", "server.key", "not on its list"),
        ("allowed/console.1.key_secret", "stranger.key", "not this server's key"),
    ],
)
def test_other_clients_get_no_service(secured, keys, key, server_key, cause):
    opened = secured.log.count("opened")
    with pytest.raises(ScanError, match=cause):
        scanner_sim.scan(**SMALL, server=secured.address, key=key and keys / key, server_key=key and keys / server_key)
    assert secured.log.count("opened") == opened


def test_a_client_with_keys_never_talks_in_the_clear(server, keys):
    with pytest.raises(ScanError, match="uses no keys"):
        scanner_sim.scan(
            **SMALL, server=server.address, key=keys / "stranger.key_secret", server_key=keys / "server.key"
        )


def test_a_public_key_in_place_of_a_secret_one(secured, keys):
    with pytest.raises(InputError, match="key_secret"):
        scanner_sim.scan(**SMALL, server=secured.address, key=keys / "stranger.key", server_key=keys / "server.key")


@pytest.mark.parametrize("arguments", [("--bind", "tcp://0.0.0.0:0"), ("--bind", "tcp://*:0"), ("--mrd", "0.0.0.0:0")])
def test_an_open_port_beyond_loopback_needs_insecure(arguments):
    refused = run("recon_server", "serve", *arguments)
    assert refused.returncode == 2
    assert "--insecure" in refused.stderr

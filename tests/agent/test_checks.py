"""`edgesteer check` in front of real services of each protocol."""

import os
from contextlib import ExitStack

import pytest
import tomli_w

from edgesteer_common.proxies import PROXIES
from tests.support.basics import free_port, need
from tests.support.certificates import Authority
from tests.support.fleet import Broker
from tests.support.secure_fleet import run_in_process
from tests.support.servers import grpc_health_server, http_server


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("authority"))


@pytest.fixture(scope="module")
def at(authority):
    """The address of a server of each kind."""

    def only_as_localhost(request):
        return 200 if request.headers["host"] == "localhost" else 403

    def not_when_proxied(request):
        return 403 if "x-forwarded-for" in request.headers else 200

    servers = {
        "http": http_server(),
        "https": http_server(tls=authority.server_context("127.0.0.1")),
        "named": http_server(tls=authority.server_context("model.example")),
        "expired": http_server(tls=authority.server_context("127.0.0.1", days=-1)),
        "picky": http_server(only_as_localhost),
        "shy": http_server(not_when_proxied),
        "grpc": grpc_health_server(),
        "grpcs": grpc_health_server(tls=authority.issue("grpcs", "127.0.0.1")),
        "bare": grpc_health_server(None),
        "loading": grpc_health_server("NOT_SERVING"),
    }
    with ExitStack() as stack:
        yield {kind: stack.enter_context(server) for kind, server in servers.items()}


@pytest.fixture(scope="module")
def check(tmp_path_factory):
    """Gives the exit code, and what is said of the proxy and the services."""
    folder = tmp_path_factory.mktemp("check")
    broker = Broker(folder / "broker").start()

    def run(*services, proxy="haproxy"):
        need(proxy)
        tables = {f"s{index}": {"listen": f"127.0.0.1:{free_port()}", **each} for index, each in enumerate(services)}
        fields = {"site": "north", "broker": broker.url, "state_dir": "state", "proxy": proxy, "services": tables}
        (folder / "agent.toml").write_text(tomli_w.dumps(fields))
        result = run_in_process("check", folder / "agent.toml")
        return result.exit_code, [
            line for line in result.output.splitlines() if line[6:11] in ("servi", "proxy", "certi")
        ]

    yield run
    broker.kill()


def troubles(lines):
    return [line for line in lines if not line.startswith("ok")]


@pytest.mark.parametrize("proxy", list(PROXIES))
def test_a_service_is_called_through_the_proxy_in_its_own_protocol(check, at, authority, proxy):
    trusted = {"upstream_ca": str(authority.path)}
    cert, key = map(str, authority.issue("site", "north.example", days=90))
    services = [
        {"upstream": at["http"], "listen_cert": cert, "listen_key": key},
        {"upstream": f"https://{at['https']}", **trusted},
        {"upstream": f"https://{at['named']}", "host": "model.example", **trusted},
        {"upstream": at["picky"], "host": "localhost"},
        {"upstream": f"grpc://{at['grpc']}"},
        {"upstream": f"grpc://{at['bare']}"},
        {"upstream": f"grpcs://{at['grpcs']}", "listen_cert": cert, "listen_key": key, **trusted},
    ]
    code, lines = check(*services, proxy=proxy)
    assert (code, troubles(lines)) == (0, [])
    assert sum(f"the same answer through {PROXIES[proxy].title}" in line for line in lines) == len(services)


def test_a_service_that_answers_otherwise_through_the_proxy_fails(check, at):
    code, lines = check({"upstream": at["shy"]})
    assert code == 1
    assert "answers 200 directly, but 403 through HAProxy" in troubles(lines)[0]


def test_the_scheme_that_a_service_really_speaks_is_named(check, at):
    schemes = ("http", "https", "grpc", "grpcs")
    pairs = [(written, spoken) for written in schemes for spoken in schemes if written != spoken]
    code, lines = check(*({"upstream": f"{written}://{at[spoken]}"} for written, spoken in pairs))
    assert code == 1
    for (written, spoken), line in zip(pairs, troubles(lines), strict=True):
        is_untrusted = written[-1] == spoken[-1] == "s" and "in upstream_ca" in line
        assert is_untrusted or line.endswith(f'Write upstream = "{spoken}://{at[spoken]}"')


def test_each_fault_of_a_replica_names_what_mends_it(check, at, authority):
    trusted = {"upstream_ca": str(authority.path)}
    cases = {
        "Name the authority that signed it in upstream_ca": {"upstream": f"https://{at['https']}"},
        "beside an IP address in host": {"upstream": f"https://{at['named']}", **trusted},
        "Renew it": {"upstream": f"https://{at['expired']}", **trusted},
        "says that it is not serving": {"upstream": f"grpc://{at['loading']}"},
        'Unless it knows every such name, write host = "localhost"': {"upstream": at["picky"]},
        'Write host = "localhost"': {"upstream": at["picky"], "host": "model.example"},
        "Start the service": {"upstream": [at["http"], f"127.0.0.1:{free_port()}"]},
    }
    code, lines = check(*cases.values())
    assert code == 1
    for words, line in zip(cases, troubles(lines), strict=True):
        assert words in line


@pytest.mark.parametrize(
    ("days", "words"), [(5, "listen_cert expires in 5 days"), (-1, "has expired. Renew listen_cert")]
)
def test_the_devices_certificate_is_named_before_and_after_it_expires(check, at, authority, days, words):
    cert, key = map(str, authority.issue("site", "north.example", days=days))
    assert words in troubles(check({"upstream": at["http"], "listen_cert": cert, "listen_key": key})[1])[0]


def test_with_no_folder_for_a_trial_proxy_it_says_what_was_not_tried(check, at, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "none"))
    code, lines = check({"upstream": at["http"]})
    assert (code, "Set TMPDIR" in troubles(lines)[0]) == (0, True)


def test_a_proxy_that_is_too_old_is_named_with_the_other_choice(check, at, tmp_path, monkeypatch):
    (tmp_path / "haproxy").write_text("#!/bin/sh\necho 'HAProxy version 2.4.24-0ubuntu0.22.04.1 2023/10/31'\n")
    (tmp_path / "haproxy").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    code, lines = check({"upstream": at["http"]})
    assert code == 1
    assert 'HAProxy 2.4, which is too old. Install 2.6 or later, or write proxy = "envoy"' in troubles(lines)[0]

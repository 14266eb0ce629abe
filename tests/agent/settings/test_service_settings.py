"""The settings that say how a service is spoken to, and which requests belong to one site."""

import pytest

from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_agent.settings.certificates import pem_files
from edgesteer_common.config.settings import convert
from edgesteer_common.errors import UserError
from tests.support.certificates import Authority


def agent(**service):
    fields = {"site": "north", "broker": "mqtt://127.0.0.1", "state_dir": "state"}
    services = {"inspect": {"listen": "127.0.0.1:8101", "upstream": "127.0.0.1:7101", **service}}
    return convert(fields | {"services": services}, AgentSettings, "agent.toml")


def service(**given):
    return next(iter(agent(**given).services.values()))


@pytest.mark.parametrize(
    ("written", "scheme", "replicas"),
    [
        ("127.0.0.1:7101", "http", ("127.0.0.1:7101",)),
        (" HTTPS://Model.example/ ", "https", ("model.example:443",)),
        ("http://[::1]", "http", ("[::1]:80",)),
        (["grpc://[::1]:7101", "grpc://b:7102"], "grpc", ("[::1]:7101", "b:7102")),
        (["a:1", "http://b:2"], "http", ("a:1", "b:2")),
    ],
)
def test_an_upstream_is_one_address_or_several_with_any_scheme(written, scheme, replicas):
    upstream = service(upstream=written).upstream
    assert (upstream.scheme, upstream.replicas) == (scheme, replicas)


def test_paths_are_kept_as_a_request_spells_them():
    paths = service(local_paths=["/a b", "/größe", "/a%20b", "/'$x\"{y}"]).local_paths
    assert paths == ("/a%20b", "/gr%C3%B6%C3%9Fe", "/'$x\"{y}")
    assert service(local_paths="/metrics").local_paths == ("/metrics",)


def test_a_certificate_must_bear_the_replicas_name_or_else_the_host():
    named = service(upstream=["https://a.example:1", "https://127.0.0.1:2"], host="Model.example:8443")
    assert [named.tls_name(replica) for replica in named.replicas] == ["a.example", "model.example"]
    assert service().tls_name(service().replicas[0]) == "127.0.0.1"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"upstream": []}, "upstream = []: give 1 to 32 addresses"),
        ({"upstream": "ftp://a:1"}, "start the address with http://, https://, grpc:// or grpcs://"),
        ({"upstream": "http://a:1/v1"}, 'no more than "http://host:port"'),
        ({"upstream": ["a:1", "grpc://b:1"]}, "the same scheme"),
        ({"upstream": ["a:1", "A:1"]}, "there twice"),
        ({"upstream": ["a:1", "localhost:8101"]}, "requests would loop"),
        ({"upstream": "grpc://a:1", "health_path": "/up"}, "the standard health check"),
        ({"upstream_ca": "ca.pem"}, "upstream does not use TLS"),
        ({"listen_cert": "site.pem"}, "listen_key is missing"),
        ({"host": "a\nhttp-request deny"}, "write a host name"),
        ({"local_paths": ["metrics"]}, "start with /"),
        ({"local_paths": ["/a\nb"]}, "start with /"),
        ({"local_paths": ["/admin/*"]}, "'/admin/'"),
        ({"sticky": True}, 'sticky = true: write "cookie", "client" or "header:NAME"'),
        ({"sticky": "header:a)b"}, "letters, digits"),
        ({"sticky": "header:X-Edgesteer-Hop"}, "one that devices send"),
        ({"sticky_timeout": 0}, "use 10ms to 1day"),
    ],
    ids=str,
)
def test_a_mistake_is_named_with_its_fix(given, message):
    with pytest.raises(UserError, match=r"^agent\.toml: services\.inspect\.") as refusal:
        agent(**given)
    assert message in str(refusal.value)


def test_certificates_are_checked_before_a_proxy_gets_them(tmp_path):
    authority = Authority(tmp_path)
    (cert, key), (_, other_key) = authority.issue("site", "localhost"), authority.issue("other", "localhost")

    def files(cert=cert, key=key, ca=authority.path):
        return pem_files(agent(listen_cert=str(cert), listen_key=str(key), upstream="https://a", upstream_ca=str(ca)))

    assert files() == {
        "inspect-listen.pem": cert.read_text() + key.read_text(),
        "inspect-upstream-ca.pem": authority.path.read_text(),
    }
    for mistake, message in (
        ({"key": other_key}, "the key is another certificate's"),
        ({"cert": key}, "listen_cert = .* holds no certificate"),
        ({"ca": tmp_path / "none.pem"}, "services.inspect.upstream_ca: .* cannot read"),
    ):
        with pytest.raises(UserError, match=message):
            files(**mistake)

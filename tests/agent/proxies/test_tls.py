"""TLS from devices and to the service, and the Host that the service is given."""

import http.client
import shutil
import subprocess
from contextlib import closing

from edgesteer_agent.readings import LOCAL
from edgesteer_agent.routing import SCALE
from edgesteer_common.config.values import Address
from tests.support.basics import need, wait_for
from tests.support.certificates import Authority
from tests.support.servers import http_server
from tests.support.traffic import call


def connect_by_tls(port, authority):
    return closing(http.client.HTTPSConnection("127.0.0.1", port, timeout=30, context=authority.client_context()))


def status_of(port):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().status


def test_devices_use_tls_and_a_certificate_is_renewed_in_place(gateway, tmp_path):
    first, second = Authority(tmp_path / "tls", "first"), Authority(tmp_path / "tls", "second")
    cert, key = first.issue("gateway", "127.0.0.1")
    north = gateway("north", listen_cert=str(cert), listen_key=str(key), sticky="cookie")
    assert call(north.port).status != 200
    with connect_by_tls(north.port, first) as kept:
        assert call(kept).headers["set-cookie"].endswith("; Secure")
        assert north.service.heads[-1]["x-forwarded-proto"] == "https"
        second.issue("gateway", "127.0.0.1")
        north.reload()
        assert call(kept).site == "north"
    with connect_by_tls(north.port, second) as renewed, connect_by_tls(north.port, first) as stale:
        assert (call(renewed).status, call(stale).status) == (200, 0)


def test_a_service_gets_requests_only_if_its_certificate_is_trusted_and_bears_its_name(gateway, tmp_path):
    ours, theirs, names = Authority(tmp_path / "ours"), Authority(tmp_path / "theirs"), []
    good = ours.server_context("model.example")
    good.sni_callback = lambda connection, name, context: names.append(name)
    with (
        http_server(lambda request: 200 if request.headers["host"] == "model.example:8443" else 421, good) as right,
        http_server(tls=ours.server_context("other.example")) as misnamed,
        http_server(tls=theirs.server_context("model.example")) as untrusted,
    ):
        settings = {"upstream_ca": str(ours.path), "host": "model.example:8443", "health_path": "/health"}
        north = gateway("north", upstream=f"https://{right}", **settings)
        for bad in (misnamed, untrusted):
            north.steer(replicas=(Address(right),))
            wait_for(lambda: north.read().up[LOCAL] and status_of(north.port) == 200, "the service to be used")
            north.steer(replicas=(Address(bad),))
            wait_for(lambda: not north.read().up[LOCAL], "the service to be seen down")
            assert status_of(north.port) == 503
    assert set(names) == {"model.example"}


def test_each_service_gets_its_own_sites_host_or_else_the_devices(gateway):
    north, south = gateway("north", host="north.internal"), gateway("south", same_kind=True)
    north.meet(south)
    asked = {"host": "plant.example"}
    for port in (north.port, north.peer_port):
        assert (call(port, headers=asked).site, north.service.heads[-1]["host"]) == ("north", "north.internal")
    north.steer(weights={"south": SCALE})
    north.service.stop()
    assert (call(north.port, headers=asked).site, south.service.heads[-1]["host"]) == ("south", "plant.example")


def test_a_device_may_speak_http2_to_a_service_that_does_not(gateway):
    need("curl")
    north, south = gateway("north"), gateway("south", same_kind=True)
    north.meet(south)
    command = [
        shutil.which("curl"),
        "-s",
        "--noproxy",
        "*",
        "--http2-prior-knowledge",
        "-d",
        "body",
        "-w",
        " %{http_version}",
    ]
    for local_share, site in ((SCALE, north), (0, south)):
        north.steer(local_share=local_share, weights={"south": SCALE})
        assert subprocess.check_output([*command, f"http://127.0.0.1:{north.port}/"], timeout=30) == b"body 2"
        assert {"Content-Length", "Content-Type", "Host"} <= set(site.service.heads[-1])

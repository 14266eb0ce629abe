from contextlib import closing

from edgesteer_agent.daemon import Agent
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert
from tests.support.basics import free_port, need, wait_for
from tests.support.certificates import Authority
from tests.support.running import running
from tests.support.servers import http_server
from tests.support.traffic import connect


def status(port):
    with closing(connect(port)) as connection:
        connection.request("GET", "/")
        return connection.getresponse().status


def test_a_replica_whose_certificate_is_for_another_address_gets_no_request(tmp_path):
    need("haproxy")
    authority, port = Authority(tmp_path), free_port()
    with (
        http_server(lambda _: 200, authority.server_context("127.0.0.1")) as right,
        http_server(lambda _: 202, authority.server_context("127.0.0.2")) as wrong,
    ):
        upstream = {"upstream": [f"https://{wrong}", f"https://{right}"], "upstream_ca": str(authority.path)}
        fields = {"site": "a", "broker": f"mqtt://127.0.0.1:{free_port()}", "state_dir": str(tmp_path)}
        services = {"inspect": {"listen": f"127.0.0.1:{port}", **upstream}}
        with running(Agent(convert(fields | {"services": services}, AgentSettings, "test"))):
            wait_for(lambda: status(port) < 300, "the service")
            assert {status(port) for _ in range(10)} == {200}

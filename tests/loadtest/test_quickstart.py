"""`edgesteer quickstart` and `edgesteer load`. tests/docs/test_getting_started.py follows the manual's page."""

import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from click.testing import CliRunner

from edgesteer_common.cli.entry import main
from edgesteer_common.config.values import Address
from edgesteer_loadtest.quickstart import service
from edgesteer_loadtest.quickstart.files import PORTS, Choices, write_folder
from edgesteer_loadtest.quickstart.folder import read_folder
from tests.support.basics import EDGESTEER, edgesteer, free_port, free_ports
from tests.support.leftovers import watched


@contextmanager
def one_worker():
    """A service that answers 20 requests a second. Yields its port, and the POSTs that it got."""
    worker, posts = threading.Lock(), []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append((self.path, self.headers["x-line"], self.rfile.read(int(self.headers["content-length"]))))
            with worker:
                time.sleep(0.05)
            self.send_response(204)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", free_port()), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield server.server_port, posts
        server.shutdown()


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path / "trial", Choices([Address.of("127.0.0.1", free_port())], 1, "envoy", "exact", first_port()))
    return tmp_path / "trial"


def first_port():
    return free_ports(PORTS)[0]


def refusal(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert isinstance(result.exception, SystemExit)
    return result.stderr


def test_an_overloaded_site_forwards_the_users_own_request_to_the_other_copy(tmp_path):
    (body := tmp_path / "body").write_bytes(b"\x00image")
    folder = tmp_path / "my trial"
    request = ["--method", "post", "--path", "/see?a=1", "--header", "X-Line: 7", "--body-file", body]
    with one_worker() as (north, _), one_worker() as (south, posts_at_south):
        options = ["--service", north, "--service", f"http://localhost:{south}/", "--workers", 1]
        with watched(*EDGESTEER, "quickstart", folder, *options, "--port", first_port()) as run:
            run.wait_to_say("Dashboard: ")
            load = edgesteer("load", folder / "north.toml", *request, "--rate", 30, "--duration", "4s")
            assert "requests succeeded" in load.stdout, load.stderr
            run.wait_to_say("% forwarded")
            run.process.terminate()
            assert run.finish() == 0
    assert set(posts_at_south) == {("/see?a=1", "7", b"\x00image")}


@pytest.mark.parametrize("text", ["8001", " :8001", "127.0.0.1:8001", "http://0.0.0.0:8001", "HTTP://127.0.0.1:8001/"])
def test_a_service_may_be_given_as_servers_print_it(text):
    assert service.service_address(text) == "127.0.0.1:8001"


@pytest.mark.parametrize(
    ("text", "advice"),
    [("https://127.0.0.1:8001", "only plain HTTP"), ("127.0.0.1:8001/a", "leave out the path"), ("70000", "a port")],
)
def test_other_forms_are_refused_with_advice(text, advice):
    with pytest.raises(ValueError, match=advice):
        service.service_address(text)


def test_nothing_is_written_while_the_service_is_down_or_a_port_is_taken(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "_LISTEN_WITHIN_S", 0)
    command = ["quickstart", tmp_path / "trial", "--port", port := first_port(), "--service"]
    assert "Start your service first" in refusal(*command, free_port())
    with one_worker() as (up, _), socket.create_server(("127.0.0.1", port + 3)):
        assert f"port {port + 3} is in use" in refusal(*command, up)
    assert list(tmp_path.iterdir()) == []


def test_a_folder_that_is_in_use_is_left_as_it_is(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with one_worker() as (port, _):
        assert "holds another set-up" in refusal("quickstart", folder, "--service", port, "--port", first_port())
        assert "holds other files" in refusal("quickstart", folder.parent, "--service", port, "--port", first_port())
    assert "--workers is for writing a new folder" in refusal("quickstart", folder, "--workers", 3)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_copied_file_is_a_further_site_once_it_has_its_own_name(folder):
    text = (folder / "south.toml").read_text()
    (folder / "west.toml").write_text(text)
    assert "has that name too" in refusal("quickstart", folder)
    (folder / "west.toml").write_text(text.replace("south", "west"), encoding="utf-8-sig", newline="\r\n")
    assert [site.name for site in read_folder(folder).sites] == ["north", "south", "west"]


def test_load_says_what_to_start_or_to_mend(folder):
    site = folder / "north.toml"
    assert "Start the site first" in refusal("load", site)
    assert "no such service" in refusal("load", site, "--service", "ap")
    assert "--rate nan" in refusal("load", site, "--rate", "nan")
    assert "a colon" in refusal("load", site, "--header", "token")

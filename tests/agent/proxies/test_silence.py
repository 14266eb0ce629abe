"""`timeout` is for silence, whoever is slow and whatever a request offers."""

import time

from edgesteer_agent.readings import LOCAL
from tests.support.traffic import begin, call, finish, open_websocket, websocket_offer


def test_a_device_that_reads_slowly_gets_the_whole_answer(gateway):
    north, size = gateway("north", timeout="1s"), 2_500_000
    north.service.scripts["/"] = lambda handler: handler.wfile.write(
        b"HTTP/1.1 200 X\r\ncontent-length: %d\r\n\r\n" % size + bytes(size)
    )
    with begin(north.port, method="GET") as connection:
        received = 0
        while received < size and (data := connection.recv(32768)):
            received += len(data)
            time.sleep(0.05 if received < size / 2 else 0)
    assert received >= size


def test_an_offer_to_upgrade_is_timed_as_any_request_until_it_is_taken_up(gateway):
    north = gateway("north", timeout="300ms")
    north.service.scripts["/plain"] = lambda handler: handler.wfile.write(
        b"HTTP/1.1 200 X\r\ncontent-length: 0\r\n\r\n"
    )
    with open_websocket(north.port) as websocket:
        for path, status in (("/hold", 504), ("/plain", 200)):
            assert finish(begin(north.port, path, websocket_offer(), "GET")).status == status
        assert call(north.port, "/hold").status == 504
        websocket.sendall(b"still here")
        assert websocket.recv(100) == b"still here"
        assert [timing.status for timing in north.await_timings(3)] == [0, 200, 0]
        assert north.read().counts[LOCAL].errors == 2


def test_the_pace_of_an_upload_too_large_to_wait_for_is_told(gateway):
    north = gateway("north")
    upload = begin(north.port, headers={"content-length": 3_000_000})
    for _ in range(6):
        time.sleep(0.1)
        upload.sendall(bytes(500_000))
    assert len(finish(upload).body) == 3_000_000
    (timing,) = north.await_timings(1)
    assert not timing.is_whole and timing.upload_s >= 0.25

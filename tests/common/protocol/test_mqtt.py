from edgesteer_common.config.broker import DaemonSettings
from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.mqtt import Session
from tests.support.basics import wait_for
from tests.support.fleet import Broker


def test_a_broker_that_returns_and_refuses_us_is_not_blamed_for_being_away(tmp_path, caplog):
    broker = Broker(tmp_path).start()
    session = Session(convert({"broker": broker.url, "state_dir": "unused"}, DaemonSettings, "test"), ["topic"])
    session.start()
    try:
        wait_for(lambda: session.connected, "a connection")
        broker.kill()
        assert "that it is running" in wait_for(lambda: session.trouble, "the outage")
        config = tmp_path / "broker.conf"
        config.write_text(config.read_text().replace("allow_anonymous true", "allow_anonymous false"))
        broker.start()
        wait_for(lambda: broker.log.count("not authorised") >= 3, "three refusals")
    finally:
        session.close()
        broker.kill()
    assert "it refused us" in session.trouble
    assert len(caplog.messages) == 2

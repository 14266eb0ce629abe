"""An MQTT session that reconnects, subscribes again, and queues nothing while it is offline."""

import logging
import secrets
import socket
import ssl
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from edgesteer_common.config.broker import DaemonSettings
from edgesteer_common.protocol.inbox import Inbox
from edgesteer_common.protocol.messages import Announcement, Message, encode

log = logging.getLogger(__name__)

_KEEPALIVE_S = 5
_MAX_UNSENT_BYTES = 16 * 2**20


class Session:
    """`connections` counts the times the session came up, so that a main loop can tell a new one from the last."""

    def __init__(self, settings: DaemonSettings, topics: Sequence[str], will: Announcement | None = None) -> None:
        self.inbox = Inbox()
        self.connected = False
        self.connections = 0
        self.trouble: str | None = None
        self._url = settings.broker
        self._topics = topics
        self._refusal: str | None = None
        self._unsent_bytes = 0
        self._last_sent: MQTTMessageInfo | None = None
        self._client = _client(settings, will)
        self._terms = _terms(settings, will)
        self._client.on_socket_open = _send_at_once
        self._client.on_connect = self._on_connect
        self._client.on_connect_fail = self._on_connect_fail
        self._client.on_subscribe = self._on_subscribe
        self._client.on_disconnect = self._on_disconnect
        self._client.on_message = self._on_message

    def start(self) -> None:
        self._client.connect_async(self._url.address.host, self._url.address.port, _KEEPALIVE_S)
        self._client.loop_start()

    def successor(self, settings: DaemonSettings, will: Announcement | None = None) -> "Session":
        """A session for these settings and the certificates as they are now: this one, if nothing differs."""
        session = Session(settings, self._topics, will)
        return self if session._terms == self._terms else session

    def switch_to(self, successor: "Session") -> "Session":
        """Close this session and start the other, which carries on its inbox and its count."""
        if successor is not self:
            self.close()
            successor.inbox, successor.connections = self.inbox, self.connections
            successor.start()
        return successor

    def publish(self, message: Message) -> None:
        """Send at most once. Reports hold running totals and plans come each slot, so a lost one loses nothing."""
        if self._last_sent is None or self._last_sent.rc or self._last_sent.is_published():
            self._unsent_bytes = 0
        if self.connected and self._unsent_bytes < _MAX_UNSENT_BYTES:
            payload = encode(message)
            self._unsent_bytes += len(payload)
            self._last_sent = self._client.publish(message.topic(), payload, retain=isinstance(message, Announcement))

    def close(self) -> None:
        """Send what is queued and say goodbye. Offline, it does not wait for a connection attempt to end."""
        was_connected, self.connected = self.connected, False
        self._client.on_disconnect = self._client.on_connect_fail = None
        if was_connected and self._last_sent:
            with suppress(RuntimeError, ValueError):
                self._last_sent.wait_for_publish(1)
        self._client.disconnect()
        if was_connected:
            self._client.loop_stop()

    def _on_connect(self, client: Client, _data: Any, _flags: Any, reason: ReasonCode, _properties: Any) -> None:
        if reason.is_failure:
            self._complain(f"it refused us ({reason}). Check broker_user, the password and the certificate", "login")
        else:
            self._unsent_bytes, self._last_sent = 0, None
            client.subscribe([(topic, 0) for topic in self._topics])

    def _on_subscribe(self, client: Client, _data: Any, _id: int, reasons: list[ReasonCode], _properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self._complain(f"it refused a subscription to {', '.join(self._topics)}. Check its access list", "access")
            if isinstance(connection := client.socket(), socket.socket):
                connection.shutdown(socket.SHUT_RDWR)  # paho then connects again
            return
        log.info("connected to the broker at %s", self._url)
        self.connected, self.trouble = True, None
        self.connections += 1
        self.inbox.wake()

    def _on_connect_fail(self, _client: Client, _data: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error, but does not pass it
        if isinstance(error, ssl.SSLError):
            self._complain(
                f"TLS failed ({error}). Check [tls], the broker's certificate and this machine's clock", "tls"
            )
        else:
            self._complain(f"{error}. Check that it is running, and the broker setting")

    def _on_disconnect(self, _client: Client, _data: Any, _flags: Any, _reason: ReasonCode, _properties: Any) -> None:
        fix = "that it is running" if self.connected else "mqtt:// against mqtts://, and the certificate in [tls]"
        self.connected = False
        self._complain(f"the connection closed. Check {fix}")

    def _on_message(self, _client: Client, _data: Any, message: MQTTMessage) -> None:
        if message.payload:  # an empty one only clears a retained message
            self.inbox.put(message.topic, bytes(message.payload), message.retain)

    def _complain(self, cause: str, refusal: str | None = None) -> None:
        """One message for each outage, and one more if the broker then comes back and refuses us."""
        if self.trouble is None or refusal not in (None, self._refusal):
            self._refusal = refusal
            self.trouble = f"cannot reach the broker at {self._url}: {cause}"
            log.warning("%s. Trying again each second; traffic is not affected.", self.trouble)


def _client(settings: DaemonSettings, will: Announcement | None) -> Client:
    # A random client id: the broker would throw two clones of one machine off in turn.
    client = Client(CallbackAPIVersion.VERSION2, client_id=f"edgesteer{secrets.token_hex(7)}")
    client.suppress_exceptions = True  # one that escaped a callback would end the network thread unnoticed
    client.connect_timeout = 3
    client.reconnect_delay_set(1, 1)
    if settings.broker.uses_tls:
        client.tls_set_context(settings.tls.client_context() if settings.tls else ssl.create_default_context())
    if settings.broker_user:
        client.username_pw_set(settings.broker_user, settings.broker_password())
    if will:
        client.will_set(will.topic(), encode(will), retain=True)
    return client


def _terms(settings: DaemonSettings, will: Announcement | None) -> tuple[object, ...]:
    """All that is settled as a connection is made."""
    tls = settings.tls if settings.broker.uses_tls else None
    files = [path.read_bytes() for path in (tls.ca, tls.cert, tls.key) if path] if tls else []
    return settings.broker, settings.broker_user and (settings.broker_user, settings.broker_password()), files, will


def _send_at_once(_client: Client, _data: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

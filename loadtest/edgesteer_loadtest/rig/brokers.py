"""A throwaway MQTT broker on loopback."""

import os

from edgesteer_common.runtime.programs import find_program, require_program
from edgesteer_loadtest.rig.ports import free_port, is_listening
from edgesteer_loadtest.rig.processes import Children
from edgesteer_loadtest.rig.rendering import render

BROKER_PROGRAMS = {"mosquitto": "mosquitto", "nats": "nats-server"}


def default_broker() -> str:
    return "mosquitto" if find_program("mosquitto") else "nats"


def start_broker(group: Children, broker: str) -> str:
    """Returns its URL."""
    port = free_port()
    config = group.write(f"{broker}.conf", render(f"{broker}.conf", port=port, root=os.geteuid() == 0))
    group.start(broker, [require_program(BROKER_PROGRAMS[broker]), "-c", config])
    group.wait_until(lambda: is_listening(port), f"{broker} to listen")
    return f"mqtt://127.0.0.1:{port}"

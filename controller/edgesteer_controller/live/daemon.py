"""The controller's main loop: a thin shell that connects `Core` to the broker, the disk and the clock."""

import gc
import logging
import secrets
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from edgesteer_common.protocol.messages import Plan, announcement_topic, lease_topic, report_topic
from edgesteer_common.protocol.mqtt import Session
from edgesteer_controller.live.clock import Clock
from edgesteer_controller.live.cluster.echoes import Echoes
from edgesteer_controller.live.core import Core
from edgesteer_controller.live.planning.planner import compile_all
from edgesteer_controller.live.settings import ControllerSettings
from edgesteer_controller.live.storage.recorder import Recorder
from edgesteer_controller.live.storage.store import Store
from edgesteer_controller.live.view import ServiceView

log = logging.getLogger(__name__)

_WAKE_S = 0.2


class Controller:
    """Other threads may read the public attributes, and change things inside `operating`."""

    def __init__(self, settings: ControllerSettings, clock: Clock | None = None) -> None:
        self.settings = settings
        self._clock = clock or Clock()
        self.id = secrets.token_hex(4)
        self.store = Store(settings.state_dir, self._clock)
        self.session = Session(settings, [announcement_topic(), report_topic(), lease_topic()])
        self.echoes = Echoes(self.id)
        self.compiled = False
        self.views: list[ServiceView] = []
        self.slots = 0
        self.missed_slots = 0
        self.slot_busy_s = 0.0
        self.ticked_at = self._clock.now()
        self.after_slot: list[Callable[[list[ServiceView]], None]] = []
        self._core = Core(settings, self.id, self.store.load(), self._clock.now())
        self._recorder = Recorder(settings.state_dir) if settings.record else None
        self._lock = threading.Lock()
        self._has_compiled = threading.Event()
        self._connections = 0

    @property
    def is_ready(self) -> bool:
        return self.compiled and self.session.connected and not self.store.unread

    @property
    def dropped_messages(self) -> Counter[str]:
        return Counter(dict(self.session.inbox.dropped)) + Counter(dict(self._core.dropped))

    @contextmanager
    def operating(self) -> Iterator[Core]:
        """Lend the core to another thread between slots, and save what it changed."""
        with self._lock:
            now = self._clock.now()
            for loop in self._core.services.values():
                loop.note_time(now)
            yield self._core
            checkpoints = {service: loop.checkpoint(now) for service, loop in self._core.services.items()}
            self.store.save_all(checkpoints, durable=True)
            for service, loop in self._core.services.items():  # so that a standby has it, if this one dies now
                if loop.leadership.leading and service not in self.echoes.troubles:
                    self.session.publish(loop.lease(checkpoints[service], claims=False))

    def reload(self, settings: ControllerSettings) -> None:
        """From another thread: put these settings in force, or raise `UserError` and keep the old ones."""
        self._has_compiled.wait()
        compile_all(settings)
        session = self.session.successor(settings)
        with self._lock:
            self._core.reconfigure(settings)
            if settings.only != self.settings.only and not self.store.unread and (stored := self.store.load()):
                taken_up = stored.keys() - self._core.services.keys()
                self._core.restore({service: stored[service] for service in taken_up}, self._clock.now())
            self._core.open_configured()
            self._recorder = (self._recorder or Recorder(settings.state_dir)) if settings.record else None
            self.settings, self.session = settings, self.session.switch_to(session)

    def run(self, stop: threading.Event) -> None:
        self.session.start()
        try:
            self._compile(stop)
            # A slot of a large fleet makes many short-lived objects; do not walk the compiler's heap for each batch.
            gc.freeze()
            gc.set_threshold(50_000)
            self._loop(stop)
        finally:
            self.session.close()
            with self._lock:
                self.store.database.close()

    def _compile(self, stop: threading.Event) -> None:
        """Listens meanwhile, so that the first slot has reports and knows of any leader."""
        failures: list[Exception] = []

        def work() -> None:
            try:
                compile_all(self.settings)
            except Exception as error:
                failures.append(error)
            self.session.inbox.wake()

        log.info("loading the %s solver", self.settings.solver)
        worker = threading.Thread(target=work, name="compiler", daemon=True)
        worker.start()
        while worker.is_alive() and not stop.is_set():
            self._listen(_WAKE_S)
        if failures:
            raise failures[0]
        self.compiled = not worker.is_alive()
        self._has_compiled.set()

    def _loop(self, stop: threading.Event) -> None:
        due_at = self._clock.now()
        while not stop.is_set():
            slot_s = self.settings.slot
            due_at = min(due_at, self._clock.now() + slot_s)  # a reload may have shortened it
            self._listen(min(due_at - self._clock.now(), _WAKE_S))
            if (late_s := self._clock.now() - due_at) >= 0:
                missed = int(late_s / slot_s)
                self.missed_slots += missed
                due_at += (missed + 1) * slot_s
                self._run_slot()

    def _listen(self, timeout_s: float) -> None:
        messages = self.session.inbox.take(timeout_s)
        now = self._clock.now()
        with self._lock:
            if self._connections != self.session.connections:
                self._connections = self.session.connections
                self._core.connect(now)
            self.echoes.hear(messages)
            for message in messages:
                self._core.receive(message, now)

    def _run_slot(self) -> None:
        started = self._clock.now()
        with self._lock:
            if self.store.unread and (stored := self.store.load()) is not None:
                self._core.restore(stored, started)
            leases = []
            for service, outcome in self._core.tick(self.session.connected, started, self._clock.unix_s()):
                saved = self.store.save(service, outcome.checkpoint)
                for message in outcome.messages:
                    if isinstance(message, Plan):
                        message.saved = saved
                        self.session.publish(message)
                    else:
                        leases.append(message)
                if self._recorder and outcome.problem:
                    self._recorder.add(service, outcome.problem)
            for lease in leases:  # after every service's plans, in case the broker hangs up on one
                if self.echoes.admits(lease, started):
                    self.session.publish(lease)
            self.views = [loop.view for _, loop in sorted(self._core.services.items()) if loop.view]
        for listener in self.after_slot:
            listener(self.views)
        self.slots += 1
        self.ticked_at = self._clock.now()
        self.slot_busy_s = self.ticked_at - started

"""Which agent speaks for each site."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from edgesteer_common.names import name_id
from edgesteer_common.protocol.messages import MAX_SITES, Announcement, Report
from edgesteer_common.runtime.logs import Throttle

log = logging.getLogger(__name__)

SILENT_SLOTS = 3.0


@dataclass
class _Speaker:
    agent_epoch: str
    seq: int
    heard_at: float
    gone: bool = False


class Membership:
    """The first agent to report for a site keeps it until it leaves or falls silent, so a clone changes nothing."""

    def __init__(self, slot_s: float, dropped: Counter[str]) -> None:
        self._announcements: dict[str, Announcement] = {}
        self._speakers: dict[str, _Speaker] = {}
        self.set_slot(slot_s)
        self._dropped = dropped
        self._throttle = Throttle(log)

    def set_slot(self, slot_s: float) -> None:
        self.patience_s = SILENT_SLOTS * max(slot_s, 1.0)  # an agent with no plan yet reports each second

    def note(self, announcement: Announcement) -> None:
        site = name_id(announcement.site)
        speaker = self._speakers.get(site)
        if speaker and speaker.agent_epoch == announcement.agent_epoch:
            speaker.gone = announcement.state != "online"
        elif speaker and not speaker.gone:
            return
        if site in self._announcements or len(self._announcements) < 2 * MAX_SITES:
            self._announcements[site] = announcement

    def missing(self) -> Iterator[Announcement]:
        """Of the sites that never said goodbye, those that have not reported to this controller, or not for long."""
        for site, announcement in self._announcements.items():
            if announcement.state != "left" and site not in self._speakers:
                yield announcement

    def admits(self, report: Report, now: float) -> bool:
        site = name_id(report.site)
        speaker = self._speakers.get(site)
        if speaker is None and len(self._speakers) >= MAX_SITES:
            return self._refuse("too_many_sites", f"ignoring site '{report.site}': the limit is {MAX_SITES} sites")
        if speaker and now - speaker.heard_at >= self.patience_s:
            speaker = None  # also so that one wild `seq` cannot silence a site for good
        if speaker and speaker.agent_epoch == report.agent_epoch and report.seq <= speaker.seq:
            return self._refuse("repeated", f"ignoring a repeated or overtaken report from '{report.site}'")
        if speaker and speaker.agent_epoch != report.agent_epoch and not speaker.gone:
            return self._refuse(
                "second_agent",
                f"a second agent reports as site '{report.site}'; following the first while it is heard. "
                "If a machine was cloned, give it a site name of its own",
            )
        self._speakers[site] = _Speaker(report.agent_epoch, report.seq, now, gone=report.leaving)
        return True

    def forget(self, before: float) -> None:
        self._speakers = {site: speaker for site, speaker in self._speakers.items() if speaker.heard_at >= before}

    def _refuse(self, reason: str, message: str) -> bool:
        self._dropped[reason] += 1
        self._throttle.warn(reason, message)
        return False

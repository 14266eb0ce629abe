"""A site's service in memory: an experiment's stand-in, which can also misbehave."""

from edgesteer_loadtest.model.services import StandInSpec, make_stand_in

_GIVE_UP_S = 5.0
_QUICK_S = 0.001


class VirtualService:
    """By the site's `service_state`, it is "up" or "down", "failing" for all or "hostile" to other sites, or "hung"."""

    def __init__(self, site, serving):
        self.site, self.world = site, site.world
        self.failing_status, self.sheds_past = 503, None
        self._stand_in = make_stand_in(self.world, StandInSpec(serving, max(site.workers, 1), 1.0, 10**6))

    def take(self, call, is_inbound, head, end):
        world, state = self.world, self.site.service_state
        if state == "hung":
            world.at(world.now + _GIVE_UP_S, lambda: end(0))
        elif status := self._refusal(call, is_inbound):
            world.at(world.now + _QUICK_S, lambda: (head(), end(status)))
        elif call.stream_works:
            self._stand_in.admit(1e-3, head)
            self._stand_in.admit(call.stream_s, lambda: end(200))
        elif call.stream_s:
            self._stand_in.admit(1e-3, lambda: (head(), world.at(world.now + call.stream_s, lambda: end(200))))
        else:
            self._stand_in.admit(call.work * self.site.service_s, lambda: (head(), end(200)))

    def _refusal(self, call, is_inbound):
        if self.site.service_state == "failing" or (self.site.service_state == "hostile" and is_inbound):
            return self.failing_status
        if self.sheds_past and self._stand_in.held >= self.sheds_past:
            return 429
        return call.status != 200 and call.status

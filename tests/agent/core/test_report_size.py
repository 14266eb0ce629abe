from edgesteer_agent.core.service import ServiceMemory
from edgesteer_agent.core.site import Site, SiteMemory
from edgesteer_agent.settings.agent import AgentSettings
from edgesteer_common.config.settings import convert
from edgesteer_common.protocol.messages import MAX_PEERS, MAX_SERVICES, MAX_UNACKNOWLEDGED_EPOCHS, Plan, Totals, encode


def test_the_most_unacknowledged_totals_go_out_in_reports_of_under_128_kb_and_none_is_lost():
    names = [f"service-{number}" for number in range(MAX_SERVICES)]
    services = {name: {"listen": f"127.0.0.1:{8000 + number}"} for number, name in enumerate(names)}
    settings = convert({"site": "a", "broker": "mqtt://b", "state_dir": "s", "services": services}, AgentSettings, "")
    totals = {f"factory-{number}": Totals(10**6, 10**9, 10, 10**6, 1e4) for number in range(MAX_PEERS)}
    epochs = {f"epoch-{number}": totals for number in range(MAX_UNACKNOWLEDGED_EPOCHS)}
    site = Site(settings, "me", {}, SiteMemory({name: ServiceMemory(None, epochs) for name in names}))
    heard = {}
    for now in range(1, 6):
        report = site.report({}, now)
        assert len(encode(report)) < 127_000
        heard |= {part.name: part.unacknowledged for part in report.services if part.unacknowledged}
        for name in names:
            plan = {"controller": "c", "term": 1, "seq": now, "agent_epoch": "me", "slot_s": 1, "ttl_s": 6}
            site.receive(Plan(site="a", service=name, report_seq=report.seq, **plan), now)
    assert heard == dict.fromkeys(names, epochs)
    assert not any(part.unacknowledged for part in report.services)

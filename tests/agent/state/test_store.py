"""The agent's files: version 1 stays readable, trouble is survived, and flash is spared."""

from msgspec.structs import replace

from edgesteer_agent.core.site import SiteMemory
from edgesteer_agent.proxies.managed.running import ProxyRecord
from edgesteer_agent.state.store import StateFile
from edgesteer_agent.state.write_policy import WritePolicy
from tests.support.virtual import World, forwards
from tests.support.virtual_site import SERVICE

AGENT_V1 = """{"version": 1, "services": {"inspect": {
  "plan": {"version": 1, "site": "a", "service": "inspect", "controller": "c", "term": 3, "seq": 9, "boot": "b",
           "report_seq": 8, "slot_s": 1.0, "ttl_s": 6.0, "mode": "steer", "stay": 1.0, "guard": 5,
           "peers": {"b": {"address": "b.example:9101", "share": 1.0, "reserve": 1.0}}},
  "forwards": {"run1": {"b": {"requests": 12, "bytes": 3400}}}}}}"""
PROXY_V1 = """{"version": 1, "pid": 42, "run": "run1", "fingerprint": "f", "timing_port": 4000,
  "seatings": {"inspect": {"peer_at": {"peer1": "b"}, "offsets": {"b": [-5, -100, 0], "c": [5, 100, 0]}}}}"""


def test_version_one_opens_whole_and_survives_a_save(tmp_path):
    loaded = []
    for text, kind in ((AGENT_V1, SiteMemory), (PROXY_V1, ProxyRecord)):
        (tmp_path / "file").write_text(text)
        file = StateFile(tmp_path / "file", kind)
        loaded.append(file.load())
        file.save(loaded[-1])
        assert file.load() == loaded[-1]
    service, record = loaded[0].services["inspect"], loaded[1]
    assert (service.plan.peers["b"].address, service.forwards["run1"]["b"].requests) == ("b.example:9101", 12)
    assert (record.pid, record.server_slots["inspect"].totals({})["c"].requests) == (42, 5)


def test_a_newer_file_is_kept_and_never_overwritten(tmp_path, caplog):
    for text in ('{"version": 2}', "{"):
        (tmp_path / "agent.json").write_text(text)
        assert StateFile(tmp_path / "agent.json", SiteMemory).load() == SiteMemory()
    assert [path.read_text() for path in sorted(tmp_path.iterdir())] == ['{"version": 2}', "{"]
    assert "it has format 2" in caplog.text


def test_a_full_disk_is_reported_and_leaves_the_last_save_whole(tmp_path, caplog):
    file = StateFile(tmp_path / "proxy.json", ProxyRecord)
    file.save(ProxyRecord(pid=1))
    (tmp_path / ".proxy.json.new").symlink_to("/dev/full")
    file.save(ProxyRecord(pid=2))
    assert file.load().pid == 1 and "No space left on device. Steering goes on" in caplog.text


def test_a_steady_fleet_causes_no_writes_and_a_restless_one_few():
    world = World()
    site = world.add_site("a", 120)
    world.add_site("b", 10)
    world.add_controller()
    policy = WritePolicy(site.agent, 0)
    writes = [world.run(1) and policy.is_due(world.now) for _ in range(20)]
    assert 1 <= sum(writes[:5]) <= 2 and not any(writes[5:])
    service, day = site.agent.services[SERVICE], 0
    for second in range(0, 86_400, 5):
        service.plan = replace(service.plan, mode=("pause", "steer")[second % 2])
        day += policy.is_due(world.now + second)
    assert day <= 155


def test_the_forwards_of_an_old_proxy_epoch_leave_the_file_once_they_are_charged():
    world = World()
    site = world.add_site("a", 140)
    world.add_site("b", 10)
    world.add_controller()
    world.run(6)
    old_epoch = site.proxy.epoch
    site.reboot()
    policy, saved = WritePolicy(site.agent, world.now), site.memory
    assert old_epoch in saved.services[SERVICE].forwards
    for _ in range(5):
        world.run(1)
        saved = site.agent.memory() if policy.is_due(world.now) else saved
    assert old_epoch not in saved.services[SERVICE].forwards


def test_a_file_that_cannot_be_read_yet_is_kept_and_its_forwards_are_charged_once_it_can(tmp_path):
    world = World()
    site = world.add_site("a", 140)
    world.add_site("b", 10)
    controller = world.add_controller()
    world.run(6)
    world.broker_up = False
    world.run(6)
    site.rate = 0
    world.run(2)
    site.reboot()
    path = tmp_path / "agent.json"
    StateFile(tmp_path / "readable", SiteMemory).save(site.memory)
    path.symlink_to(path)
    file = StateFile(path, SiteMemory, may_wait=True)
    site.memory = file.load()
    site.start_agent()
    world.broker_up = True
    world.run(6)
    file.save(site.agent.memory())
    assert file.is_unread and path.is_symlink()
    assert controller.loop.state.total_forwards < 0.7 * forwards(world.requests)
    (tmp_path / "readable").replace(path)
    site.agent.recall(file.load())
    world.sites["b"].rate = 0
    world.run(4)
    assert controller.loop.state.total_forwards == forwards(world.requests)

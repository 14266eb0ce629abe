from itertools import combinations
from pathlib import Path

import pytest

from edgesteer_common.errors import UserError
from edgesteer_common.names import Name
from edgesteer_loadtest.plant import load_plant
from edgesteer_loadtest.plants.catalogue import MILD_PLANTS, find_plant

EXAMPLES = Path(__file__).parents[2] / "examples" / "plants"
ONE_SITE = "[sites.a]\nworkers = 1\nrate = 5\n"
OWN = '[sites.a]\ngateway = "http://127.0.0.1:1"\nrate = 5\n'
TRACED = '[load]\ntrace = "load.csv"\n[sites]\n"Köln" = { workers = 1 }\nb = { workers = 1 }\n'


def job_of(plant, scale=1.0):
    return plant.job(dict.fromkeys(plant.sites, "http://127.0.0.1:1"), 1, 20, scale)


@pytest.mark.parametrize("name", MILD_PLANTS)
def test_mild_plants_keep_to_the_published_ranges(name):
    plant = find_plant(name)
    job = job_of(plant)
    used = sum(job.asked_per_s(site, 0, 20) for site in job.sites) / sum(map(plant.capacity_per_s, plant.sites))
    assert 0.5 <= used <= 0.7
    assert all(0.01 <= plant.service_time_s(site) <= 0.05 for site in plant.sites)
    assert plant.has_round_trips == (name != "lan")
    assert name == "lan" or all(0.01 <= plant.rtt_s(*pair) <= 0.04 for pair in combinations(plant.sites, 2))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.name)
def test_examples_load_and_take_their_names_from_their_files(path):
    assert load_plant(path).name == path.stem


def test_a_link_holds_both_ways_and_other_pairs_take_the_default():
    plant = load_plant(EXAMPLES / "three-sites.toml")
    assert plant.rtt_s(Name("DEPOT"), Name("köln")) == plant.rtt_s(Name("Köln"), Name("depot")) == 0.01
    assert plant.rtt_s(Name("Plant 2"), Name("depot")) == 0.025


def test_the_load_scale_multiplies_rates_and_users():
    job = job_of(load_plant(EXAMPLES / "three-sites.toml"), scale=0.5)
    assert [(site.levels, site.closed_loop) for site in job.sites] == [
        ([15, 55, 15], False),
        ([25], True),
        ([20], False),
    ]


def test_a_rate_may_carry_its_unit(plant_from):
    assert job_of(plant_from('[sites.a]\nworkers = 1\nrate = ["600/min", "2,5"]')).sites[0].levels == [10, 2.5]


def test_a_spreadsheet_trace_gives_the_rates_and_the_step(plant_from, tmp_path):
    (tmp_path / "load.csv").write_text("Zeit;B;KÖLN\r\n08:00:00;1,5;7\r\n08:00:30;2;8\r\n", encoding="utf-16")
    job = job_of(plant_from(TRACED))
    assert (job.step_s, [site.levels for site in job.sites]) == (30, [[7, 8], [1.5, 2]])
    assert job_of(plant_from(TRACED.replace("[load]", '[load]\nstep = "2s"'))).step_s == 2


@pytest.mark.parametrize(
    ("trace", "message"),
    [
        ("Koln,b\n1,2\n", "column 'Koln' matches no site"),
        ("b\n1\n", "no column for the site 'Köln'"),
        ("time,Köln,b\n0,1,1\n1,1,1\n5,1,1\n", "rows are 1 s to 4 s apart"),
    ],
)
def test_a_trace_that_does_not_fit_the_plant_is_refused(plant_from, tmp_path, trace, message):
    (tmp_path / "load.csv").write_text(trace, encoding="utf-8")
    with pytest.raises(UserError, match=f"load.csv: {message}"):
        plant_from(TRACED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[sites.a]\nworker = 1", 'did you mean "workers"'),
        ("[sites.a]\nrate = 1", "sites.a.workers is missing"),
        ("[sites.a]\nworkers = 1", "no site has any load"),
        ("[sites.a]\nworkers = 0\nrate = 1", "all have workers = 0"),
        ("[sites.a]\nworkers = 1\nrate = [1, -1]", "sites.a.rate = .*0 or more"),
        ("[sites.a]\nworkers = 1\nrate = 1e6", "the limits are 20000"),
        ("[sites]", "there are 0"),
        (ONE_SITE + "users = 3", "rate and users are both set"),
        (ONE_SITE + "service_time = 20", "sites.a.service_time = 20s.*with its unit"),
        (ONE_SITE + '[[links]]\nfrom = "a"\nto = "aa"\nround_trip = "1ms"', "links.0..to = 'aa'.*did you mean"),
        ('request_size = "1GB"\n' + ONE_SITE, "request_size = '1GB': write a size of up to 16MiB"),
        ('bandwidth = "2MB/s"\n' + ONE_SITE, "bandwidth = '2MB/s': write bits a second"),
        ('bandwidth = "2MBps"\n' + ONE_SITE, "write bits a second"),
        (ONE_SITE + "uplink = 16", "sites.a.uplink = 16: write bits a second"),
        (ONE_SITE + "told_workers = 0", 'sites.a.told_workers = 0: .* or "none"'),
        (ONE_SITE + 'serving = "cpu"', "sites.a.serving = 'cpu'.*shared-cpu"),
        ("[sites.a]\nworkers = 1\nusers = 1\nbatch = 2", "sites.a.batch is set, but users"),
        ('distribution = "pareto"\n' + ONE_SITE, "needs a variation"),
        ("kinds.x.share = 0\n" + ONE_SITE, "kinds.x.share = 0"),
        ('kinds.x = { share = 1, path = "/a\\nb" }\n' + ONE_SITE, "kinds.x.path"),
        ("kinds.x = { share = 1, service_time = 1 }\n" + ONE_SITE + "service_time = 1", "service_time is missing"),
        ('request_size = 9\nrequest.body = "x"\n' + ONE_SITE, "request_size and a body"),
        ('request_size = "1kB"\n' + OWN, "request_size is for stand-ins"),
        (OWN + "[sites.b]\nworkers = 1", "sites.b.gateway is missing"),
        (OWN.replace(":1", ":1/inspect"), r"a path belongs under \[request\]"),
        (OWN + '[request]\npath = "/a\\r\\nx: y"', "request.path"),
        (OWN + '[request]\nheaders = { a = "b\\r\\nc: d" }', "request.headers.a: write the value on one line"),
        (OWN + '[request]\nmethod = "GET /"', "request.method"),
        (OWN + '[request]\nbody_file = "none.jpg"', "request.body_file.*no such file"),
    ],
)
def test_a_wrong_plant_gets_a_message_that_names_the_file_and_the_key(plant_from, text, message):
    with pytest.raises(UserError, match=f"mine.toml: .*{message}"):
        plant_from(text)


@pytest.mark.parametrize(
    ("key", "written", "value"),
    [
        ("request_size", '"200kB"', 200_000),
        ("request_size", '"1,5 MB"', 1_500_000),
        ("answer_size", '"64KiB"', 65536),
        ("answer_size", "512", 512),
        ("bandwidth", '"16 Mbit/s"', 16e6),
        ("bandwidth", '"2.5gbps"', 2.5e9),
    ],
)
def test_sizes_and_bandwidths_carry_their_units(plant_from, key, written, value):
    assert getattr(plant_from(f"{key} = {written}\n{ONE_SITE}"), key) == value


def test_a_link_may_set_its_bandwidth_alone(plant_from):
    link = '[[links]]\nfrom = "b"\nto = "a"\nbandwidth = "1Mbit/s"'
    plant = plant_from(
        f'round_trip = "5ms"\nbandwidth = "9Mbit/s"\nsites.b.workers = 1\nsites.c.workers = 1\n{ONE_SITE}{link}'
    )
    b, c, a = plant.sites
    assert (plant.rtt_s(a, b), plant.bandwidth_bps(a, b), plant.bandwidth_bps(a, c)) == (0.005, 1e6, 9e6)


def test_what_a_site_is_told_leaves_its_capacity_alone(plant_from):
    sites = 'a = { workers = 1, rate = 1 }\nb = { workers = 2, told_workers = "None" }\nc = { workers = 0 }'
    plant = plant_from(f"told_workers = 8\n[sites]\n{sites}")
    assert [plant.workers_told(name) for name in plant.sites] == [8, None, None]
    assert [plant.capacity_per_s(name) for name in plant.sites] == pytest.approx([50, 100, 0])


@pytest.mark.parametrize(
    ("more", "timeout_s"), [("", 10), ('service_time = "3s"', 60), ('service_time = "3s"\nrequest.timeout = "5s"', 5)]
)
def test_the_timeout_suits_slow_requests_and_stand_ins_queue_past_it(plant_from, more, timeout_s):
    plant = plant_from(f"{more}\n{ONE_SITE}")
    assert job_of(plant).timeout_s == timeout_s
    assert plant.stand_ins()["a"].limit > 2 * timeout_s * plant.capacity_per_s("a")

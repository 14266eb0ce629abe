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

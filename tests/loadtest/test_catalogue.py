from itertools import product

import pytest
from scipy.optimize import linprog

from edgesteer_common.errors import UserError
from edgesteer_loadtest.plants.catalogue import MILD_PLANTS, ROUGH_PLANTS, choose_plants, find_plant, save_random_plants


def fullest(plant):
    """How full the fullest site, link or uplink is when the load is spread as evenly as it can be."""
    pairs, mix = list(product(plant.sites, repeat=2)), plant.mix

    def bits(crosses):
        return [
            8 * (crosses(a, b) * mix.mean_request_bytes + crosses(b, a) * mix.mean_answer_bytes) * (a != b)
            for a, b in pairs
        ]

    limits = [([b == name for _, b in pairs], plant.capacity_per_s(name)) for name in plant.sites]
    limits += [(bits(lambda *way, pair=pair: way == pair), plant.bandwidth_bps(*pair)) for pair in pairs]
    for (name, site), end in product(plant.sites.items(), (0, 1)):
        limits.append((bits(lambda *way, name=name, end=end: way[end] == name), site.uplink))
    shares = [[use / limit for use in uses] + [-1] for uses, limit in limits if limit]
    sent = [[a == name for a, _ in pairs] + [0] for name in plant.sites]
    rates = [max(site.rate) for site in plant.sites.values()]
    return linprog([0] * len(pairs) + [1], shares, [0] * len(shares), sent, rates).fun


@pytest.mark.parametrize("kind", ROUGH_PLANTS)
def test_rough_plants_are_light_and_their_load_fits_their_sites_and_links(kind):
    for plant in choose_plants([kind, *(f"{kind}:{seed}" for seed in range(12))]):
        assert 0.3 < fullest(plant) <= 0.9, plant.name
        assert sum(max(site.rate) for site in plant.sites.values()) <= 450, plant.name


def test_a_random_plant_depends_on_its_seed_alone():
    assert find_plant("random:1") == find_plant("Narrow-Peer:1") != find_plant("narrow-peer:2")
    assert {find_plant(f"random:{seed}").name.partition(":")[0] for seed in range(8)} == set(ROUGH_PLANTS)
    assert len({len(find_plant(f"batches:{seed}").sites) for seed in range(12)}) > 2


def test_a_random_plant_is_saved_as_a_file_that_gives_the_same_plant(tmp_path):
    plants = choose_plants(["rough:5"])
    save_random_plants([*plants, find_plant("lan")], tmp_path)
    assert [find_plant(str(tmp_path / f"{kind}-5.toml")) for kind in ROUGH_PLANTS] == plants
    assert len(list(tmp_path.iterdir())) == len(plants)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ([], MILD_PLANTS),
        (["lan, ROUGH", "batches"], ("lan", *ROUGH_PLANTS)),
        (["all"], MILD_PLANTS + ROUGH_PLANTS),
        (["rough:3"], tuple(f"{kind}:3" for kind in ROUGH_PLANTS)),
    ],
)
def test_a_group_stands_for_its_plants(options, names):
    assert tuple(plant.name for plant in choose_plants(options)) == names


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("random", "write a whole number for the seed, as in random:7"),
        ("batches:1.5", "write a whole number for the seed"),
        ("batch:1", 'did you mean "batches"'),
        ("mild:1", "no random plants of that kind"),
        ("ruogh", 'did you mean "rough"'),
    ],
)
def test_a_wrong_choice_is_explained(choice, message):
    with pytest.raises(UserError, match=message):
        choose_plants([choice])

"""From what `--plant` says to plants."""

import re
from collections.abc import Sequence
from pathlib import Path

from edgesteer_common.config.settings import suggestion
from edgesteer_common.errors import UserError
from edgesteer_loadtest.plant import PLANTS_FOLDER, Plant, check_load, load_plant
from edgesteer_loadtest.plants.seeded import ROUGH_PLANTS, random_plant, random_settings

MILD_PLANTS = ("testbed", "opposite", "hot-spot", "mixed-speed", "lan")
BUILT_IN_PLANTS = (*MILD_PLANTS, *ROUGH_PLANTS)
GROUPS = {"mild": MILD_PLANTS, "rough": ROUGH_PLANTS, "all": BUILT_IN_PLANTS}
DEFAULT_GROUP = "mild"
_SEED = re.compile("[0-9]{1,18}")


def choose_plants(options: Sequence[str], scale: float = 1.0) -> list[Plant]:
    """Each option is what `find_plant` takes, a group, `rough:SEED`, or several of those joined by commas."""
    choices: list[str] = []
    for option in options or [DEFAULT_GROUP]:
        for choice in [option] if Path(option).is_file() else map(str.strip, option.split(",")):
            group, colon, seed = choice.lower().partition(":")
            is_group = group == "rough" or (group in GROUPS and not colon)
            choices += [name + colon + seed for name in GROUPS[group]] if is_group else [choice]
    plants = [find_plant(choice, scale) for choice in dict.fromkeys(choices)]
    names = [plant.name for plant in plants]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise UserError(f'--plant: two plants are called {twice!r}. Put name = "..." at the top of one\'s file.')
    return plants


def find_plant(choice: str, scale: float = 1.0) -> Plant:
    """A built-in plant by its name, a random one as `KIND:SEED` or `random:SEED`, or a file by its path."""
    if choice.lower() in BUILT_IN_PLANTS:
        return load_plant(PLANTS_FOLDER / f"{choice.lower()}.toml", scale)
    if Path(choice).name != choice or Path(choice).exists() or (Path(choice).suffix and ":" not in choice):
        return load_plant(Path(choice), scale)
    kind, colon, seed = (part.strip() for part in choice.lower().partition(":"))
    if not colon and kind != "random":
        raise UserError(f"--plant {choice!r}: no such plant or file; {suggestion(choice, [*BUILT_IN_PLANTS, *GROUPS])}")
    if kind not in (kinds := ("random", *ROUGH_PLANTS)):
        raise UserError(f"--plant {choice!r}: no random plants of that kind; {suggestion(kind, [*kinds, 'rough'])}")
    if not _SEED.fullmatch(seed):
        raise UserError(f"--plant {choice!r}: write a whole number for the seed, as in {kind}:7")
    plant = random_plant(int(seed), None if kind == "random" else kind)
    check_load(plant, scale, f"--plant {choice}")
    return plant


def save_random_plants(plants: Sequence[Plant], folder: Path) -> None:
    """As plant files, so that a reader can see what was drawn. A namesake from a file is left out."""
    import tomli_w  # of the demo extra, without which `--help` still works

    for plant in plants:
        kind, _, seed = str(plant.name).partition(":")
        if kind in ROUGH_PLANTS and _SEED.fullmatch(seed) and plant == random_plant(int(seed), kind):
            path = folder / f"{kind}-{seed}.toml"
            try:
                path.write_text(tomli_w.dumps(random_settings(int(seed), kind)), encoding="utf-8")
            except OSError as error:
                raise UserError(f"{path}: cannot write the file: {error.strerror}. Choose another --out.") from None
